"""Checks of the arguments that several analyses share."""

from numbers import Integral

import torch

from spatiotorch.errors import InputError
from spatiotorch.results.fit import Fit


def require_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a fit, not a {type(fit).__name__}. Pass what spatiotorch.fit or load returns.")


def whole_number(value: object, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def seeded(seed: int) -> torch.Generator:
    """On the host, so that a seed gives the same draws on any device."""
    return torch.Generator().manual_seed(whole_number(seed, "seed", 0) % 2**64)
