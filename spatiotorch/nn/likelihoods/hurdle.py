"""Two-part families: a catch is zero with probability 1 - p, and otherwise a gamma or lognormal amount with mean μ.

    delta                 p = 1 / (1 + exp(-eta₁))              μ = exp(eta₂)
    Poisson-link          p = 1 - exp(-exp(eta₁))               μ = exp(eta₁ + eta₂) / p
    encounter-lognormal   p = 1 - exp(-encounter exp(eta))      μ = exp(eta + dispersion² / 2) / p

`eta` has shape (..., rows, 2) for the first two and (..., rows) for the last. A branch that a row does not take gets a
harmless input rather than a masked output, so that it cannot put NaN into a gradient.
"""

import math
from abc import ABC, abstractmethod
from typing import final

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from spatiotorch.nn.constraints import Open
from spatiotorch.nn.likelihoods.base import NO_ZEROS, ONLY_ZEROS
from spatiotorch.nn.likelihoods.positive import AmountFamily, GammaAmount, LognormalAmount
from spatiotorch.nn.likelihoods.proportions import logit_derivatives
from spatiotorch.nn.likelihoods.support import Support
from spatiotorch.nn.parameter import Parameter

_RARE = -3.0  # Below this log number of groups, 1 - exp(-n) is taken from its power series.
_CERTAIN = 6.0  # Above it, exp(-n) is under 1e-175.


def _log_encounter(log_numbers: Tensor) -> Tensor:
    """log p = log(1 - exp(-n))."""
    n = log_numbers.clamp_max(_CERTAIN).exp()
    square = n * n
    series = log_numbers - n / 2 + square * (1 / 24 - square * (1 / 2880 - square / 181440))
    direct = torch.log1p(-torch.exp(-n.clamp_min(math.exp(_RARE) / 2)))
    return torch.where(log_numbers < _RARE, series, direct)


def _encounter_slopes(log_numbers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """a = d log p / d log n, then 1 - a, then d a / d log n."""
    n = log_numbers.clamp_max(_CERTAIN).exp()
    square, high, rare = n * n, n.clamp_min(math.exp(_RARE) / 2), log_numbers < _RARE
    series = n / 2 - square * (1 / 12 - square * (1 / 720 - square / 30240))
    missed = torch.exp(-high)
    slope = torch.where(rare, 1 - series, high * missed / (1 - missed))
    rest = torch.where(rare, series, 1 - slope)
    return slope, rest, slope * (rest - n)


def _gap(y: Tensor, log_mean: Tensor) -> Tensor:
    """log(y / μ), and 0 where y is zero."""
    return torch.where(y > 0, torch.where(y > 0, y, 1.0).log() - log_mean, 0.0)


class _Hurdle(AmountFamily, ABC):
    support = Support.NON_NEGATIVE

    @abstractmethod
    def _parts(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """log(1 - p), log p and log μ."""

    def _rough(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Suggest the dispersion, and return a rough p and log μ for each row."""
        caught = y > 0
        probability = (caught + (caught.sum().to(y.dtype) + 0.5) / (len(y) + 1)) / 2
        if not caught.any():
            return probability, torch.zeros_like(y)
        log_means = self._amount.start(y[caught], self.dispersion)
        return probability, log_means.mean().expand_as(y).masked_scatter(caught, log_means)

    def degenerate(self, y: Tensor, **extra: Tensor) -> str | None:
        if not y.numel():
            return None
        if not y.any():
            return ONLY_ZEROS
        # With one predictor the sizes of the catches hold the intercept in place.
        return NO_ZEROS if len(self.predictors) == 2 and y.all() else None

    def kernel(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        log_absent, log_present, log_mean = self._parts(eta)
        caught = log_present + self._amount.kernel(_gap(y, log_mean), self.dispersion.value)
        return torch.where(y > 0, caught, log_absent)

    def variance(self, eta: Tensor, **extra: Tensor) -> Tensor:
        log_absent, log_present, log_mean = self._parts(eta)
        relative = self._amount.squared_cv(self.dispersion.value) + log_absent.exp()
        return torch.exp(log_present + 2 * log_mean) * relative

    def cdf(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        log_absent, log_present, log_mean = self._parts(eta)
        smaller = self._amount.cdf(y.clamp_min(0).log() - log_mean, self.dispersion.value)
        return torch.where(y < 0, 0.0, log_absent.exp() + log_present.exp() * smaller).clamp_max(1).detach()

    @torch.no_grad()
    def sample(self, eta: Tensor, generator: torch.Generator, **extra: Tensor) -> Tensor:
        _, log_present, log_mean = self._parts(eta)
        caught = torch.bernoulli(log_present.exp(), generator=generator) > 0
        return torch.where(caught, self._amount.sample(log_mean, self.dispersion.value, generator), 0.0)


class _Delta(_Hurdle, ABC):
    predictors = ("encounter", "positive")
    offset_predictor = 1
    separable = True

    def _parts(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        encounter, positive = eta.unbind(-1)
        return logsigmoid(-encounter), logsigmoid(encounter), positive

    def start(self, y: Tensor, **extra: Tensor) -> Tensor:
        probability, log_mean = self._rough(y)
        return torch.stack([torch.logit(probability), log_mean], -1)

    def derivatives(self, y: Tensor, eta: Tensor, **extra: Tensor) -> tuple[Tensor, Tensor]:
        encounter, positive = eta.unbind(-1)
        caught = (y > 0).to(eta.dtype)
        first = logit_derivatives(caught, 1 - caught, encounter)
        second = self._amount.derivatives(_gap(y, positive), self.dispersion.value)
        gradient, diagonal = (torch.stack([one, caught * two], -1) for one, two in zip(first, second, strict=True))
        return gradient, torch.diag_embed(diagonal)

    def mean(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return torch.sigmoid(eta[..., 0]) * eta[..., 1].exp()

    @property
    def _has_log_interval(self) -> bool:
        return type(self).mean is _Delta.mean and type(self).density is _Delta.density


class _Groups(_Hurdle, ABC):
    """A haul meets a Poisson number of groups, n on average and of weight w each: p = 1 - exp(-n), μ = n w / p."""

    @abstractmethod
    def _groups(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """log n and log w."""

    def _parts(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_numbers, log_weight = self._groups(eta)
        log_present = _log_encounter(log_numbers)
        return -log_numbers.clamp_max(700.0).exp(), log_present, log_numbers + log_weight - log_present

    def _rough_groups(self, y: Tensor) -> tuple[Tensor, Tensor]:
        probability, log_mean = self._rough(y)
        log_numbers = torch.log(-torch.log1p(-probability))
        return log_numbers, log_mean + probability.log() - log_numbers

    def _group_derivatives(self, y: Tensor, eta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Of the negative log density, in log n and log w: n, w, (n, n), (n, w) and (w, w)."""
        log_absent, _, log_mean = self._parts(eta)
        slope, rest, bend = _encounter_slopes(self._groups(eta)[0])
        caught = y > 0
        by_w, by_ww = (caught * part for part in self._amount.derivatives(_gap(y, log_mean), self.dispersion.value))
        by_n = torch.where(caught, by_w * rest - slope, -log_absent)
        by_nn = torch.where(caught, by_ww * rest**2 - (1 + by_w) * bend, -log_absent)
        return by_n, by_w, by_nn, by_ww * rest, by_ww

    def mean(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return torch.add(*self._groups(eta)).exp()


class _PoissonLink(_Groups, ABC):
    predictors = ("numbers", "weight")

    def _groups(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        return eta[..., 0], eta[..., 1]

    def start(self, y: Tensor, **extra: Tensor) -> Tensor:
        return torch.stack(self._rough_groups(y), -1)

    def derivatives(self, y: Tensor, eta: Tensor, **extra: Tensor) -> tuple[Tensor, Tensor]:
        by_n, by_w, by_nn, by_nw, by_ww = self._group_derivatives(y, eta)
        return torch.stack([by_n, by_w], -1), torch.stack([by_nn, by_nw, by_nw, by_ww], -1).unflatten(-1, (2, 2))


@final
class DeltaGamma(_Delta):
    """Encounter on a logit link, and gamma catches of shape `dispersion` on a log link, which takes the offset."""

    _amount = GammaAmount()


@final
class DeltaLognormal(_Delta):
    """Encounter on a logit link, and lognormal catches whose mean is on a log link, which takes the offset."""

    _amount = LognormalAmount()


@final
class PoissonLinkGamma(_PoissonLink):
    """Log numbers, which take the offset, and log weight a group; catches are gamma with shape `dispersion`."""

    _amount = GammaAmount()


@final
class PoissonLinkLognormal(_PoissonLink):
    """Log numbers, which take the offset, and log weight a group; catches are lognormal with log sd `dispersion`."""

    _amount = LognormalAmount()


@final
class EncounterLognormal(_Groups):
    """Eq. 11a of Thorson, Munch and Swain (2017): one log density sets both encounter and catch.

    `dispersion` is their z1 and `encounter` their z2. exp(eta) / p is the *median* catch, so the mean is
    exp(eta + dispersion² / 2), while `density` is exp(eta). If the data have no zeros, `start` fixes `encounter` at
    exp(20), unless it was fixed already.
    """

    _amount = LognormalAmount()
    saturated: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.encounter = Parameter(1.0, Open())
        self.register_buffer("saturated", torch.tensor(False))

    def _groups(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        log_encounter = self.encounter.value.log()
        return eta + log_encounter, self.dispersion.value**2 / 2 - log_encounter

    @torch.no_grad()
    def start(self, y: Tensor, **extra: Tensor) -> Tensor:
        if self.saturated:
            # It was fixed for other data, and these may have zeros.
            self.encounter.free.fill_(True)
            self.encounter.chosen.fill_(False)
        log_numbers, log_weight = self._rough_groups(y)
        log_weight = log_weight - self.dispersion.value**2 / 2
        self.saturated.copy_(y.all() & self.encounter.free)
        if self.saturated:
            self.encounter.fix(math.exp(20))
        else:
            self.encounter.suggest(torch.exp(-log_weight.mean()))
        return log_numbers + log_weight

    def derivatives(self, y: Tensor, eta: Tensor, **extra: Tensor) -> tuple[Tensor, Tensor]:
        by_n, _, by_nn, _, _ = self._group_derivatives(y, eta)
        return by_n, by_nn

    def density(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return eta.exp()
