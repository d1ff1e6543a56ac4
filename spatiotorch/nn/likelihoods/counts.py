"""Counts with mean μ = exp(eta): Poisson, and negative binomials of size r.

    log p(y) = y eta - lgamma(y + 1) + log(Γ(r + y) / (Γ(r) r^y)) - (y + r) log(1 + μ / r)

Each term stays accurate as r grows, so the Poisson limit is an ordinary boundary estimate.
"""

from abc import ABC, abstractmethod
from typing import final

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import logsigmoid

from spatiotorch.nn.constraints import Scale
from spatiotorch.nn.likelihoods.base import Family
from spatiotorch.nn.likelihoods.special import draw_gamma, log_rising, on_host, smoothed_log
from spatiotorch.nn.likelihoods.support import Support
from spatiotorch.nn.parameter import Parameter


class _Count(Family, ABC):
    support = Support.COUNT

    def mean(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return eta.exp()


@final
class Poisson(_Count):
    """Counts whose variance is their mean, on a log link."""

    def start(self, y: Tensor, **extra: Tensor) -> Tensor:
        return smoothed_log(y)

    def kernel(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        return y * eta - eta.exp()

    def normaliser(self, y: Tensor, **extra: Tensor) -> Tensor:
        return -torch.lgamma(y + 1)

    def derivatives(self, y: Tensor, eta: Tensor, **extra: Tensor) -> tuple[Tensor, Tensor]:
        mean = eta.exp()
        return mean - y, mean

    def variance(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return eta.exp()

    def cdf(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        return torch.where(y < 0, 0.0, on_host(special.gammaincc, y.floor().clamp_min(0) + 1, eta.exp()))

    @torch.no_grad()
    def sample(self, eta: Tensor, generator: torch.Generator, **extra: Tensor) -> Tensor:
        return torch.poisson(eta.exp(), generator)


class _NegativeBinomial(_Count, ABC):
    @abstractmethod
    def _size(self, mean: Tensor) -> Tensor:
        """r, the shape of the gamma distribution of the Poisson rate."""

    def variance(self, eta: Tensor, **extra: Tensor) -> Tensor:
        mean = eta.exp()
        return mean * (1 + mean / self._size(mean))

    def cdf(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        def at_most(count: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
            # Whichever of the two probabilities is small is the one that rounding leaves intact.
            near_poisson = special.betaincc(count + 1, size, mean / (mean + size))
            return np.where(size > mean, near_poisson, special.betainc(size, count + 1, size / (mean + size)))

        mean = eta.exp()
        return torch.where(y < 0, 0.0, on_host(at_most, y.floor().clamp_min(0), mean, self._size(mean)))

    @torch.no_grad()
    def sample(self, eta: Tensor, generator: torch.Generator, **extra: Tensor) -> Tensor:
        mean = eta.exp()
        size = self._size(mean)
        return torch.poisson(draw_gamma(size, eta, generator) * (mean / size), generator)


def _overdispersion(y: Tensor) -> tuple[float, float]:
    """The mean, and half of the squared coefficient of variation beyond Poisson: the model will explain the rest."""
    mean = float(y.mean())
    if not mean > 0:
        return 1.0, 1.0
    return mean, min(max((float(y.var(correction=0)) - mean) / mean**2 / 2, 0.05), 2.0)


@final
class NegativeBinomial1(_NegativeBinomial):
    """Counts with variance μ (1 + `dispersion`), on a log link. A dispersion of zero is the Poisson limit."""

    def __init__(self) -> None:
        super().__init__()
        self.dispersion = Parameter(1.0, Scale(power=2))

    def _size(self, mean: Tensor) -> Tensor:
        return mean / self.dispersion.value

    def start(self, y: Tensor, **extra: Tensor) -> Tensor:
        mean, excess = _overdispersion(y)
        self.dispersion.suggest(mean * excess)
        return smoothed_log(y)

    def kernel(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        size = self._size(eta.exp())
        # The rising factorial of a zero count is 1, and a tiny size would only fill its derivatives with rounding.
        rising = log_rising(torch.where(y > 0, size, 1.0), y)
        return y * eta + rising - (y + size) * torch.log1p(self.dispersion.value)

    def normaliser(self, y: Tensor, **extra: Tensor) -> Tensor:
        return -torch.lgamma(y + 1)


@final
class NegativeBinomial2(_NegativeBinomial):
    """Counts with variance μ + μ² / `dispersion`, on a log link. An infinite dispersion is the Poisson limit."""

    def __init__(self) -> None:
        super().__init__()
        self.dispersion = Parameter(1.0, Scale(power=-2))

    def _size(self, mean: Tensor) -> Tensor:
        return self.dispersion.value

    def start(self, y: Tensor, **extra: Tensor) -> Tensor:
        self.dispersion.suggest(1 / _overdispersion(y)[1])
        return smoothed_log(y)

    def kernel(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        size = self.dispersion.value
        return y * eta + (y + size) * logsigmoid(size.log() - eta)

    def normaliser(self, y: Tensor, **extra: Tensor) -> Tensor:
        return log_rising(self.dispersion.value, y) - torch.lgamma(y + 1)

    def derivatives(self, y: Tensor, eta: Tensor, **extra: Tensor) -> tuple[Tensor, Tensor]:
        size = self.dispersion.value
        odds = eta - size.log()
        share, rest = torch.sigmoid(odds), torch.sigmoid(-odds)
        return size * share - y * rest, (y + size) * share * rest
