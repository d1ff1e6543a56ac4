"""The Tweedie family: mean μ = exp(eta) and variance dispersion μ^power, with 1 < power < 2.

A catch is the sum of a Poisson number of clumps, with mean μ^(2 - power) / (dispersion (2 - power)), each of a gamma
weight with shape (2 - power) / (power - 1). The kernel is minus the unit deviance over twice the dispersion, and the
normaliser is the log density at μ = y. Split this way, neither is large where the density is not small.
"""

import math
from typing import final

import numpy as np
import torch
from scipy import special
from torch import Tensor

from spatiotorch.nn.constraints import Open
from spatiotorch.nn.likelihoods.base import Family
from spatiotorch.nn.likelihoods.special import draw_gamma, gamma_cdf, on_host, smoothed_log
from spatiotorch.nn.likelihoods.support import Support
from spatiotorch.nn.likelihoods.tweedie_series import TweedieSeries
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.sharing import once_per_evaluation
from spatiotorch.nn.staging import transformed


@final
class Tweedie(Family):
    """Catches or densities with exact zeros, on a log link. Parameters: `dispersion` and `power`."""

    support = Support.NON_NEGATIVE

    def __init__(self) -> None:
        super().__init__()
        self.dispersion = Parameter(1.0, Open())
        self.power = Parameter(1.5, Open(1.0, 2.0))
        self._series = TweedieSeries()

    @torch.no_grad()
    def start(self, y: Tensor, **extra: Tensor) -> Tensor:
        self.power.suggest(1.5)
        power, caught = float(self.power.value), y[y > 0]
        if len(caught):
            # The variance about one overall mean includes all that the model will explain, so it is only an upper
            # limit. A typical catch is seldom fewer than two clumps, and more if zeros are rare.
            clumps = max(2.0, -math.log(1 - len(caught) / (len(y) + 1)))
            typical = math.exp((2 - power) * float(caught.log().mean())) / ((2 - power) * clumps)
            overall = float(y.var(correction=0) / y.mean() ** power)
            self.dispersion.suggest(min(typical, overall) if overall > 1e-12 * typical else typical)
        return smoothed_log(y)

    def kernel(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        (caught, _, size, _), (scaled, grown, lower) = self._constants(y), self._powers(y, eta)
        *_, over_fall, over_rise = self._scalars()
        # exp(x) at a zero and expm1(x) elsewhere; expm1(x) + 1 would lose a small mean.
        return size * torch.addcmul(lower * over_fall, torch.where(caught, scaled.expm1(), grown), over_rise)

    def normaliser(self, y: Tensor, **extra: Tensor) -> Tensor:
        return self._series(y, self.dispersion.value, self.power.value)

    def derivatives(self, y: Tensor, eta: Tensor, **extra: Tensor) -> tuple[Tensor, Tensor]:
        (_, _, size, if_caught), (_, grown, lower) = self._constants(y), self._powers(y, eta)
        rise, fall, *_ = self._scalars()
        expected, observed = size * grown, if_caught.addcmul(if_caught, lower)
        return expected - observed, torch.addcmul(rise * expected, fall, observed, value=-1)

    @once_per_evaluation
    def _powers(self, y: Tensor, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With r the mean over a positive y, else the mean: log r^(2 - power), r^(2 - power) and r^(1 - power) - 1."""
        (caught, log_y, _, _), (rise, fall, *_) = self._constants(y), self._scalars()
        gap = eta - log_y
        return (scaled := rise * gap), scaled.exp(), torch.expm1(fall * (gap * caught))

    @once_per_evaluation
    def _constants(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Which rows are positive, and their logs; y^(2 - power) / dispersion, with 1 and then 0 in place of y = 0."""
        (rise, _, log_weight, *_), caught = self._scalars(), y > 0
        log_y = y.where(caught, 1.0).log()
        size = torch.addcmul(log_weight, rise, log_y).exp()
        return caught, log_y, size, size * caught

    @once_per_evaluation
    def _scalars(self) -> tuple[Tensor, ...]:
        return transformed(_scalars, self.dispersion, self.power)

    def mean(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return eta.exp()

    def variance(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return self.dispersion.value * torch.exp(self.power.value * eta)

    def cdf(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        clumps, shape, scale = self._clumps(eta)
        return on_host(_compound_cdf, y / scale, clumps, shape)

    @torch.no_grad()
    def sample(self, eta: Tensor, generator: torch.Generator, **extra: Tensor) -> Tensor:
        clumps, shape, scale = self._clumps(eta)
        count = torch.poisson(clumps, generator)
        return torch.where(count > 0, scale * draw_gamma(count.clamp_min(1) * shape, eta, generator), 0.0)

    def _clumps(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The expected number of clumps, and the gamma shape and scale of each."""
        power, dispersion = self.power.value, self.dispersion.value
        clumps = torch.exp((2 - power) * eta) / (dispersion * (2 - power))
        return clumps, (2 - power) / (power - 1), dispersion * (power - 1) * torch.exp((power - 1) * eta)


def _scalars(dispersion: Tensor, power: Tensor) -> tuple[Tensor, ...]:
    return 2 - power, 1 - power, -dispersion.log(), 1 / (1 - power), 1 / (power - 2)


def _compound_cdf(x: np.ndarray, clumps: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Σ_j Poisson(j; clumps) P(Gamma(j shape) <= x), taking every few terms where they form a wide, smooth bell."""
    size = x.shape
    x, clumps, shape = x.ravel(), np.maximum(clumps.ravel(), np.finfo(float).tiny), shape.ravel()
    step = np.where(clumps > 150, np.floor(np.sqrt(clumps / (1 + shape)) / 1.5).clip(1), 1.0)
    usable = np.isfinite(clumps)
    rows = np.flatnonzero(usable)
    centre, reach = np.round(clumps[rows]), 9 * np.sqrt(clumps[rows]) + 12
    offset = -np.minimum(np.ceil(reach), centre)
    below, total = np.zeros_like(x), np.where(usable, 0.0, np.nan)
    while len(rows):
        j, mean = centre + offset, clumps[rows]
        excess = offset + (centre - mean)
        # Stirling's form of the Poisson mass, up to a constant, has no cancellation when there are many clumps.
        high, base = np.maximum(j, 1.0), np.maximum(mean, 1.0)
        stirling = excess - special.xlog1py(j, excess / base) - 0.5 * np.log(high) - 1 / (12 * high)
        weight = np.exp(np.where(mean > 1e4, stirling, special.xlogy(j, mean) - mean - special.gammaln(j + 1)))
        total[rows] += weight
        below[rows] += weight * np.where(j > 0, gamma_cdf(high * shape[rows], x[rows].clip(0)), 1.0)
        offset = offset + step[rows]
        more = offset <= reach
        rows, centre, reach, offset = rows[more], centre[more], reach[more], offset[more]
    return np.where(x < 0, 0.0, below / total).reshape(size)
