"""Maps from the optimiser's unconstrained numbers to a parameter's natural scale.

A bound that an estimate can reach, such as a standard deviation of zero, is a *fold*: the map is symmetric about it.
An optimum on the bound is then an ordinary minimum with zero gradient, and a bound that is not the optimum is a saddle
that the optimiser leaves. On a log scale the first takes for ever to reach and the second is a trap.

Priors do not depend on these maps. Their Jacobian, and intervals, use the conventional `link`: log for a positive
value, logit between two bounds.
"""

import math
from abc import ABC, abstractmethod
from typing import final

import torch
from torch import Tensor

from spatiotorch.flags import require_flags
from spatiotorch.nn.arguments import RemembersArguments

__all__ = ["Closed", "Constraint", "Open", "Real", "Scale"]


class Constraint(torch.nn.Module, RemembersArguments, ABC):
    """An entry-by-entry map from raw numbers onto the values between `lower` and `upper`.

    The optimiser moves a raw number by at most `step_limit` at a time.
    """

    lower: float = -math.inf
    upper: float = math.inf
    step_limit: float = 1.0

    @abstractmethod
    def forward(self, raw: Tensor) -> Tensor:
        """The natural value."""

    @abstractmethod
    def inverse(self, value: Tensor) -> Tensor:
        """A raw number that gives `value`."""

    def adapt(self, typical: Tensor) -> None:
        """Take note of the size that each entry is expected to have; zero says nothing."""

    def past_fold(self, raw: Tensor) -> Tensor:
        """Signed raw distance from the nearest bound that can be reached; infinite where there is none."""
        return torch.full_like(raw, math.inf)

    def link(self, value: Tensor) -> Tensor:
        """The value on the conventional unbounded scale."""
        if math.isinf(self.lower):
            return value
        above = torch.log(value - self.lower)
        return above if math.isinf(self.upper) else above - torch.log(self.upper - value)

    def unlink(self, linked: Tensor) -> Tensor:
        """The inverse of `link`."""
        if math.isinf(self.lower):
            return linked
        if math.isinf(self.upper):
            return self.lower + linked.exp()
        return self.lower + (self.upper - self.lower) * torch.sigmoid(linked)

    def log_jacobian(self, value: Tensor) -> Tensor:
        """log |d value / d link(value)|."""
        if math.isinf(self.lower):
            return torch.zeros_like(value)
        above = torch.log(value - self.lower)
        return above if math.isinf(self.upper) else above + torch.log((self.upper - value) / (self.upper - self.lower))


@final
class Real(Constraint):
    """Any real number: value = unit * raw, where `unit` is the size of a change that matters.

    Say `linear` of a value that shifts the predictor in proportion, like a coefficient: its steps need no limit.
    """

    unit: Tensor

    def __init__(self, unit: float | Tensor = 1.0, *, linear: bool = False) -> None:
        require_flags(linear=linear)
        super().__init__()
        self.step_limit = math.inf if linear else 1.0
        self.register_buffer("unit", torch.as_tensor(unit, dtype=torch.float64).clone())

    def forward(self, raw: Tensor) -> Tensor:
        return self.unit * raw

    def inverse(self, value: Tensor) -> Tensor:
        return value / self.unit


@final
class Open(Constraint):
    """Strictly between `lower` and `upper`; the default is any positive number. The raw scale is `link`."""

    def __init__(self, lower: float = 0.0, upper: float = math.inf) -> None:
        super().__init__()
        self.lower, self.upper = lower, upper

    def forward(self, raw: Tensor) -> Tensor:
        return self.unlink(raw)

    def inverse(self, value: Tensor) -> Tensor:
        return self.link(value)


@final
class Closed(Constraint):
    """From `lower` to `upper`, either of which the estimate may reach: value = lower + width * sin²(raw / 2)."""

    def __init__(self, lower: float, upper: float) -> None:
        super().__init__()
        self.lower, self.upper = lower, upper

    def forward(self, raw: Tensor) -> Tensor:
        return self.lower + (self.upper - self.lower) * torch.sin(raw / 2) ** 2

    def inverse(self, value: Tensor) -> Tensor:
        return 2 * torch.asin(torch.sqrt((value - self.lower) / (self.upper - self.lower)))

    def past_fold(self, raw: Tensor) -> Tensor:
        return raw - math.pi * torch.round(raw / math.pi)


@final
class Scale(Constraint):
    """A standard deviation that may be estimated as zero, or a power of one.

    value = (floor² + (unit * sinh raw)²) ^ (power / 2), which is linear in raw near zero and logarithmic above `unit`,
    a tenth of the starting standard deviation. A precision must stay finite, so "zero" is `floor`: `minimum` if given,
    else 10⁻⁵ of the start. `power=2` gives a variance, and `power=-2` a dispersion whose limit is infinity.
    """

    lower = 0.0
    floor_share = 1e-5
    unit: Tensor

    def __init__(self, minimum: float | None = None, power: float = 1.0) -> None:
        super().__init__()
        self.minimum, self.power = minimum, power
        self.register_buffer("unit", torch.ones((), dtype=torch.float64))

    @property
    def _floor(self) -> Tensor | float:
        return 10 * self.floor_share * self.unit if self.minimum is None else self.minimum

    def adapt(self, typical: Tensor) -> None:
        sd = typical ** (1 / self.power)
        self.unit = torch.where((sd > 0) & sd.isfinite(), 0.1 * sd, self.unit)

    def forward(self, raw: Tensor) -> Tensor:
        return (self._floor**2 + (self.unit * torch.sinh(raw)) ** 2) ** (self.power / 2)

    def inverse(self, value: Tensor) -> Tensor:
        return torch.asinh(torch.sqrt((value ** (2 / self.power) - self._floor**2).clamp_min(0)) / self.unit)

    def past_fold(self, raw: Tensor) -> Tensor:
        return raw
