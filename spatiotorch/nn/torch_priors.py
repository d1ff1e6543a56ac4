"""What may be given as a prior: a function of the value, a `torch.distributions` object, or a GPyTorch prior."""

import copy
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, final

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Transform, transform_to

from spatiotorch.errors import InputError
from spatiotorch.nn.arguments import is_ours

_EXAMPLES = "such as nn.priors.Normal(0, 1) or torch.distributions.Normal(0.0, 1.0)"


@final
class TorchPrior:
    """A distribution as our priors are: in float64, on the value's device, and -inf outside its support.

    Attributes:
        joint: whether it is one density of a whole vector, such as a multivariate normal, and not one for each entry.
    """

    def __init__(self, distribution: Distribution) -> None:
        while type(distribution) is Independent:
            distribution = distribution.base_dist
        self.distribution = _moved(distribution, torch.device("cpu"))
        self.joint = distribution.event_shape.numel() > 1
        support = _support(distribution)
        if support is not None and support.is_discrete:
            raise InputError(f"{distribution!r} is discrete. A prior is a density, {_EXAMPLES}.")

    def __call__(self, value: Tensor) -> Tensor:
        distribution = self.distribution if value.device.type == "cpu" else _moved(self.distribution, value.device)
        shape = distribution.batch_shape + (distribution.event_shape if self.joint else ())
        if value.shape != shape and (self.joint or (shape.numel() > 1 and value.shape[-len(shape) :] != shape)):
            raise InputError(
                f"The prior {self!r} has shape {list(shape)}, but its parameter has shape {list(value.shape)}. "
                "Give it one value for all entries, or one for each."
            )
        point = value[..., None] if distribution.event_shape and not self.joint else value
        support = _support(distribution)
        if support is None:
            density = distribution.log_prob(point)
        else:
            inside = support.check(point)
            # Any point of the support stands in for those outside, whose gradient would otherwise be NaN.
            stand_in = transform_to(support)(torch.zeros_like(point))
            each = inside[(..., *[None] * support.event_dim)]
            density = distribution.log_prob(torch.where(each, point, stand_in))
            density = torch.where(inside.reshape(density.shape), density, -math.inf)
        return density if self.joint else density.reshape(value.shape)

    def __repr__(self) -> str:
        return repr(self.distribution)


def as_prior(given: Any) -> Callable[[Tensor], Tensor]:
    """The log density that `given` stands for."""
    if isinstance(given, Distribution):
        return TorchPrior(given)
    if inspect.isclass(given):
        raise InputError(f"The prior {given.__name__} is a class. Give it its arguments, {_EXAMPLES}.")
    if isinstance(given, torch.nn.Module) and is_ours(type(given)):
        raise InputError(f"nn.{type(given).__name__} is a part of a model, not a prior. Give one {_EXAMPLES}.")
    if not callable(given):
        form = " That form is for configs." if isinstance(given, Mapping) else ""
        raise InputError(f"{given!r} is not a prior.{form} Give one {_EXAMPLES}, or a function of the value.")
    return given


@final
class Priors(dict[int | None, Callable[[Tensor], Tensor]]):
    """A parameter's priors by entry, with None for all entries. Each is checked as it is set."""

    def __setitem__(self, entry: int | None, prior: Any) -> None:
        super().__setitem__(entry, as_prior(prior))


def _support(distribution: Distribution) -> Any:
    # A GPyTorch prior with a transform is a density of the transformed value, and its support that of no parameter.
    if getattr(distribution, "_transform", None) is not None:
        return None
    if isinstance(distribution, torch.distributions.MixtureSameFamily):
        return _support(distribution.component_distribution)
    try:
        return distribution.support
    except NotImplementedError:
        return None


def _moved(part: Any, device: torch.device) -> Any:
    """A copy of a distribution with its tensors in float64 on the device, and without torch's checks, which raise."""
    if isinstance(part, Tensor):
        return part.detach().to(device, torch.float64 if part.is_floating_point() else part.dtype, copy=True)
    if type(part) in (list, tuple):
        return type(part)(_moved(item, device) for item in part)
    if type(part) is dict:
        return {key: _moved(item, device) for key, item in part.items()}
    if not isinstance(part, Distribution | Transform):
        return part
    moved = copy.copy(part)
    # What is cached was worked out in float32, or points back at the original.
    cached = {"_inv": None} if isinstance(part, Transform) and hasattr(part, "_cached_x_y") else {}
    vars(moved).update({key: _moved(item, device) for key, item in vars(moved).items() if key not in cached} | cached)
    if isinstance(part, Distribution):
        vars(moved)["_validate_args"] = False
    return moved
