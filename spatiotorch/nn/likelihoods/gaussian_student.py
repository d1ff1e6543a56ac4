"""Families on an identity link: y = eta + dispersion z, with z standard normal or Student's t."""

import math
from abc import ABC
from numbers import Real
from typing import final

import torch
from scipy import special
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.nn.constraints import Scale
from spatiotorch.nn.likelihoods.base import Family
from spatiotorch.nn.likelihoods.special import LOG_ROOT_TWO_PI, draw_gamma, draw_normal, log_rising, on_host, spread
from spatiotorch.nn.parameter import Parameter


class _Symmetric(Family, ABC):
    def __init__(self) -> None:
        super().__init__()
        self.dispersion = Parameter(1.0, Scale())

    def start(self, y: Tensor, **extra: Tensor) -> Tensor:
        # Half of the variance is left for the rest of the model.
        self.dispersion.suggest(self.predictor_scale(y) / math.sqrt(2))
        return y.clone()

    def mean(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return eta


@final
class Gaussian(_Symmetric):
    """Normal errors with standard deviation `dispersion`, which may be estimated as zero."""

    def predictor_scale(self, y: Tensor, **extra: Tensor) -> float:
        return spread(y)

    def kernel(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        return -0.5 * ((y - eta) / self.dispersion.value) ** 2

    def normaliser(self, y: Tensor, **extra: Tensor) -> Tensor:
        return (-self.dispersion.value.log() - LOG_ROOT_TWO_PI).expand_as(y)

    def derivatives(self, y: Tensor, eta: Tensor, **extra: Tensor) -> tuple[Tensor, Tensor]:
        precision = self.dispersion.value**-2
        gradient = (eta - y) * precision
        return gradient, precision * torch.ones_like(gradient)

    def variance(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return self.dispersion.value**2 * torch.ones_like(eta)

    def cdf(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        return on_host(special.ndtr, (y - eta) / self.dispersion.value)

    @torch.no_grad()
    def sample(self, eta: Tensor, generator: torch.Generator, **extra: Tensor) -> Tensor:
        return eta + self.dispersion.value * draw_normal(eta, generator)


@final
class StudentT(_Symmetric):
    """Heavy-tailed errors with scale `dispersion`. The curvature is negative at an outlier.

    Args:
        df: the degrees of freedom, held fixed; None estimates them, with the Gaussian limit as a boundary.
    """

    def __init__(self, df: float | None = 3.0) -> None:
        super().__init__()
        if df is not None and (isinstance(df, bool) or not isinstance(df, Real) or not 0 < df < math.inf):
            raise InputError(f"`df` must be a positive number, or None (null in a config) to estimate it; got {df!r}.")
        self.df = Parameter(5.0 if df is None else df, Scale(power=-2))
        if df is not None:
            self.df.fix(df)

    def predictor_scale(self, y: Tensor, **extra: Tensor) -> float:
        # The outliers that this family is chosen for would set a standard deviation.
        robust = 1.4826 * float((y - y.median()).abs().median())
        return robust if robust > 0 else spread(y)

    def kernel(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        df = self.df.value
        return -0.5 * (df + 1) * torch.log1p(((y - eta) / self.dispersion.value) ** 2 / df)

    def normaliser(self, y: Tensor, **extra: Tensor) -> Tensor:
        return (log_rising(self.df.value / 2, 0.5) - self.dispersion.value.log() - LOG_ROOT_TWO_PI).expand_as(y)

    def derivatives(self, y: Tensor, eta: Tensor, **extra: Tensor) -> tuple[Tensor, Tensor]:
        df, error = self.df.value, eta - y
        width = df * self.dispersion.value**2
        total = width + error**2
        return (df + 1) * error / total, (df + 1) * (width - error**2) / total**2

    def variance(self, eta: Tensor, **extra: Tensor) -> Tensor:
        df = self.df.value
        finite = self.dispersion.value**2 * df / torch.where(df > 2, df - 2, 1.0)
        return torch.where(df > 2, finite, torch.inf) * torch.ones_like(eta)

    def cdf(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        return on_host(special.stdtr, self.df.value, (y - eta) / self.dispersion.value)

    @torch.no_grad()
    def sample(self, eta: Tensor, generator: torch.Generator, **extra: Tensor) -> Tensor:
        half = self.df.value / 2
        precision = draw_gamma(half, eta, generator) / half
        return eta + self.dispersion.value * draw_normal(eta, generator) * precision.rsqrt()
