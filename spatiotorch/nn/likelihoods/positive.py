"""Amounts above zero with mean μ = exp(m): gamma with shape `dispersion`, or lognormal with log-scale sd `dispersion`.

The lognormal's log-scale location is m - dispersion² / 2. An `Amount` holds the formulas and no state, so that the
plain families here and the two-part families share them.
"""

import math
from abc import ABC, abstractmethod
from typing import final

import torch
from scipy import special
from torch import Tensor

from spatiotorch.nn.constraints import Constraint, Open, Scale
from spatiotorch.nn.likelihoods.base import Family
from spatiotorch.nn.likelihoods.special import LOG_ROOT_TWO_PI, draw_gamma, draw_normal, gamma_cdf, on_host, spread
from spatiotorch.nn.likelihoods.support import Support
from spatiotorch.nn.parameter import Parameter


class Amount(ABC):
    """A distribution of y > 0 given its log mean m. `gap` is log y - m."""

    @abstractmethod
    def constraint(self) -> Constraint: ...

    @abstractmethod
    def start(self, y: Tensor, dispersion: Parameter) -> Tensor:
        """Suggest a dispersion that leaves half of the variance to the model, and return a rough m for each y."""

    @abstractmethod
    def kernel(self, gap: Tensor, dispersion: Tensor) -> Tensor: ...

    @abstractmethod
    def constant(self, dispersion: Tensor) -> Tensor:
        """The log density is kernel + constant - log y."""

    @abstractmethod
    def derivatives(self, gap: Tensor, dispersion: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and curvature of minus the kernel in m."""

    @abstractmethod
    def squared_cv(self, dispersion: Tensor) -> Tensor:
        """The variance over the squared mean."""

    @abstractmethod
    def cdf(self, gap: Tensor, dispersion: Tensor) -> Tensor: ...

    @abstractmethod
    def sample(self, log_mean: Tensor, dispersion: Tensor, generator: torch.Generator) -> Tensor: ...


@final
class GammaAmount(Amount):
    def constraint(self) -> Constraint:
        return Open()

    def start(self, y: Tensor, dispersion: Parameter) -> Tensor:
        # The variance of log y is trigamma(shape), close to 1 / shape + 1 / (2 shape²).
        variance = max(spread(y.log()) ** 2 / 2, 1e-12)
        dispersion.suggest((1 + math.sqrt(1 + 2 * variance)) / (2 * variance))
        return torch.log((y + y.mean()) / 2)

    def kernel(self, gap: Tensor, dispersion: Tensor) -> Tensor:
        return dispersion * (gap - torch.expm1(gap))

    def constant(self, dispersion: Tensor) -> Tensor:
        return dispersion * (dispersion.log() - 1) - torch.lgamma(dispersion)

    def derivatives(self, gap: Tensor, dispersion: Tensor) -> tuple[Tensor, Tensor]:
        curvature = dispersion * gap.exp()
        return dispersion - curvature, curvature

    def squared_cv(self, dispersion: Tensor) -> Tensor:
        return 1 / dispersion

    def cdf(self, gap: Tensor, dispersion: Tensor) -> Tensor:
        return on_host(gamma_cdf, dispersion, dispersion * gap.exp())

    def sample(self, log_mean: Tensor, dispersion: Tensor, generator: torch.Generator) -> Tensor:
        return draw_gamma(dispersion, log_mean, generator) * log_mean.exp() / dispersion


@final
class LognormalAmount(Amount):
    def constraint(self) -> Constraint:
        return Scale()

    def start(self, y: Tensor, dispersion: Parameter) -> Tensor:
        dispersion.suggest(spread(y.log()) / math.sqrt(2))
        return y.log() + dispersion.value.detach() ** 2 / 2

    def kernel(self, gap: Tensor, dispersion: Tensor) -> Tensor:
        return -0.5 * (gap / dispersion + dispersion / 2) ** 2

    def constant(self, dispersion: Tensor) -> Tensor:
        return -dispersion.log() - LOG_ROOT_TWO_PI

    def derivatives(self, gap: Tensor, dispersion: Tensor) -> tuple[Tensor, Tensor]:
        precision = dispersion**-2
        return -gap * precision - 0.5, precision * torch.ones_like(gap)

    def squared_cv(self, dispersion: Tensor) -> Tensor:
        return torch.expm1(dispersion**2)

    def cdf(self, gap: Tensor, dispersion: Tensor) -> Tensor:
        return on_host(special.ndtr, gap / dispersion + dispersion / 2)

    def sample(self, log_mean: Tensor, dispersion: Tensor, generator: torch.Generator) -> Tensor:
        return torch.exp(log_mean + dispersion * (draw_normal(log_mean, generator) - dispersion / 2))


class AmountFamily(Family, ABC):
    """A family whose responses above zero follow `_amount`."""

    def __init__(self) -> None:
        super().__init__()
        self.dispersion = Parameter(1.0, self._amount.constraint())

    @property
    @abstractmethod
    def _amount(self) -> Amount: ...

    def normaliser(self, y: Tensor, **extra: Tensor) -> Tensor:
        return (y > 0) * self._amount.constant(self.dispersion.value) - torch.where(y > 0, y, 1.0).log()


class _Positive(AmountFamily, ABC):
    support = Support.POSITIVE

    def start(self, y: Tensor, **extra: Tensor) -> Tensor:
        return self._amount.start(y, self.dispersion)

    def kernel(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        return self._amount.kernel(y.log() - eta, self.dispersion.value)

    def derivatives(self, y: Tensor, eta: Tensor, **extra: Tensor) -> tuple[Tensor, Tensor]:
        return self._amount.derivatives(y.log() - eta, self.dispersion.value)

    def mean(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return eta.exp()

    def variance(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return torch.exp(2 * eta) * self._amount.squared_cv(self.dispersion.value)

    def cdf(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        return self._amount.cdf(y.clamp_min(0).log() - eta, self.dispersion.value)

    @torch.no_grad()
    def sample(self, eta: Tensor, generator: torch.Generator, **extra: Tensor) -> Tensor:
        return self._amount.sample(eta, self.dispersion.value, generator)


@final
class Gamma(_Positive):
    """Amounts above zero with mean μ = exp(eta) and variance μ² / `dispersion`."""

    _amount = GammaAmount()


@final
class Lognormal(_Positive):
    """Amounts above zero with mean exp(eta), whose log has standard deviation `dispersion`."""

    _amount = LognormalAmount()
