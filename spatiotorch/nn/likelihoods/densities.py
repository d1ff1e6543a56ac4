"""A family's density as one number for each row, also where its mean is a vector, as a multinomial's is."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.nn.likelihoods.base import Likelihood, as_eta

Extras = Mapping[str, Tensor]

_component: ContextVar[int | None] = ContextVar("component", default=None)


@contextmanager
def for_component(position: int) -> Iterator[None]:
    """Meanwhile, the density of a family with a vector mean is this entry of it."""
    token = _component.set(position)
    try:
        yield
    finally:
        _component.reset(token)


def density_of(likelihood: Likelihood, eta: Tensor, extras: Extras) -> Tensor:
    density = likelihood.density(eta, **extras)
    if not _is_vector(likelihood, density, eta):
        return density
    if (position := _component.get()) is None:
        raise vector_mean_error(likelihood, density.shape[-1])
    return density[..., position]


def vector_mean_error(likelihood: Likelihood, size: int) -> InputError:
    return InputError(
        f"This needs one number for each row, but the mean of {type(likelihood).__name__} has {size}. Use predict, "
        "covariate_effects or a total such as abundance_index, which give each; or add a method `density` that gives "
        "the one you want."
    )


def expected_response(likelihood: Likelihood, eta: Tensor, extras: Extras) -> Tensor:
    """Missing if the mean is a vector, which is then no expectation of the response itself."""
    mean = likelihood.mean(eta, **extras)
    return torch.full_like(mean[..., 0], torch.nan) if _is_vector(likelihood, mean, eta) else mean


@torch.no_grad()
def component_labels(likelihood: Likelihood, extras: Extras, device: torch.device) -> list[str]:
    """Empty if the density is one number for each row, or if an entry has been chosen. `extras` are of one row."""
    eta = as_eta(torch.zeros(1, len(likelihood.predictors), dtype=torch.float64, device=device))
    if _component.get() is not None or not _is_vector(likelihood, density := likelihood.density(eta, **extras), eta):
        return []
    labels = list(map(str, likelihood.mean_labels or range(density.shape[-1])))
    if len(labels) != density.shape[-1]:
        raise InputError(f"{type(likelihood).__name__} has {len(labels)} `mean_labels` for {density.shape[-1]} means.")
    return labels


@torch.no_grad()
def density_limits(likelihood: Likelihood, extras: Extras, rows: int, device: torch.device) -> tuple[bool, float]:
    """Whether the density of these rows can be negative, and any bound above it, such as 1 for a probability."""
    corners = list(itertools.islice(itertools.product((-1.0, 1.0), repeat=len(likelihood.predictors)), 256))
    signs = torch.tensor(corners, dtype=torch.float64, device=device)[:, None].expand(-1, rows, -1)
    far, further = (density_of(likelihood, as_eta(size * signs), extras).nan_to_num(0) for size in (40, 80))
    highest = float(further.max())
    return bool((further < 0).any()), highest if highest <= (1 + 1e-9) * float(far.max()) else torch.inf


def _is_vector(likelihood: Likelihood, values: Tensor, eta: Tensor) -> bool:
    return values.ndim > eta.ndim - (len(likelihood.predictors) > 1)
