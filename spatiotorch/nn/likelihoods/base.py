"""The distribution of an observation given its predictors: log p(y | eta) = kernel(y, eta) + normaliser(y).

`y` has shape (rows,). `eta` has shape (..., rows) for one predictor and (..., rows, k) for k of them; its leading
dimensions, such as quadrature nodes or draws, broadcast. Each of `**extra` is a tensor whose first dimension is rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.nn.likelihoods.derivatives import row_derivatives
from spatiotorch.nn.likelihoods.support import Support, refuse_rows
from spatiotorch.nn.parameter import Module

ONLY_ZEROS = "only zeros"
NO_ZEROS = "no zeros"


def as_eta(predictors: Tensor) -> Tensor:
    """Predictors (..., rows, k) as a likelihood takes them: without the last axis if there is one predictor."""
    return predictors[..., 0] if predictors.shape[-1] == 1 else predictors


class Likelihood(Module, ABC):
    """An observation family. A subclass need give only `log_prob`.

    Attributes:
        predictors: a name for each linear predictor.
        offset_predictor: the position of the predictor that an offset joins.
        separable: True when the curvature between different predictors is always zero.
        support: the responses that `check` accepts.
        mean_labels: if `mean` gives a vector for each row, along a last axis, a name for each of its entries.
    """

    predictors: tuple[str, ...] = ("mean",)
    offset_predictor: int = 0
    separable: bool = False
    support: Support = Support.REAL
    mean_labels: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The table columns that it reads to fit, besides the response."""
        return ()

    def setup(self, table: pd.DataFrame) -> None:
        """Learn levels and constants, once, from the table to be fitted."""

    def extras(self, table: pd.DataFrame, *, observed: bool = True) -> dict[str, Tensor]:
        """Values for each row, on the CPU, that the other methods take by keyword.

        `observed=False` is for prediction grids, and asks only for what `density` needs.
        """
        return {}

    def check(self, table: pd.DataFrame, name: str, y: np.ndarray, extras: Mapping[str, Tensor]) -> None:
        """Raise an `InputError` if this family cannot have given the response `y`, which is the column `name`."""
        y = np.asarray(y, dtype=float)
        problem = f"The response {name!r} must hold {self.support.value} for the {type(self).__name__} family"
        refuse_rows(table, ~self.support._contains(y), y, problem, self.support._remedy(y))
        self._check_rows(table, name, y, extras)

    def _check_rows(self, table: pd.DataFrame, name: str, y: np.ndarray, extras: Mapping[str, Tensor]) -> None:
        """Limits on the response that differ from row to row."""

    def degenerate(self, y: Tensor, **extra: Tensor) -> str | None:
        """Why an intercept of these rows alone would be infinite: "only zeros", "no zeros", or None if it is not."""
        takes_zeros = self.support in (Support.NON_NEGATIVE, Support.COUNT)
        return ONLY_ZEROS if takes_zeros and y.numel() and not y.any() else None

    def start(self, y: Tensor, **extra: Tensor) -> Tensor:
        """Suggest starts for the parameters, and return a rough, finite predictor for each row, offset included.

        The default knows no link, so it gives every row the one predictor that fits them all best.
        """
        k = len(self.predictors)
        shape = (len(y),) if k == 1 else (len(y), k)
        level = y.new_zeros(k)

        def loss(at: Tensor) -> float:
            return float(-self.kernel(y, at.expand(shape), **extra).sum().nan_to_num(nan=-torch.inf))

        with torch.no_grad():
            best, steps = loss(level), [1.0] * k
            # A compass search needs no derivatives, so it is safe however poorly zero fits.
            for turn in range(200 * k):
                axis = turn % k
                trial = level.clone()
                trial[axis] += steps[axis]
                if (value := loss(trial)) < best - 1e-9:
                    level, best = trial, value
                    steps[axis] *= 2
                else:
                    steps[axis] *= -0.5
                if max(map(abs, steps)) < 1e-4:
                    break
        return level.expand(shape).clone()

    def predictor_scale(self, y: Tensor, **extra: Tensor) -> float:
        """The typical size of variation on the link scale, from which the fields' standard deviations start."""
        return 1.0

    @abstractmethod
    def log_prob(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        """The log density or mass of each row, with every constant: shape (..., rows)."""

    def kernel(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        """The part of `log_prob` that holds all its dependence on `eta`."""
        return self.log_prob(y, eta, **extra)

    def normaliser(self, y: Tensor, **extra: Tensor) -> Tensor:
        """`log_prob` less `kernel`, for each row. It may depend on the parameters."""
        return torch.zeros_like(y)

    def derivatives(self, y: Tensor, eta: Tensor, **extra: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and curvature of the *negative* log density in `eta`.

        Shapes are (rows,) and (rows,) for one predictor, (rows, k) and (rows, k, k) for k.
        """
        if len(self.predictors) > 1:
            return row_derivatives(lambda v: -self.kernel(y, v, **extra), eta)
        gradient, curvature = row_derivatives(lambda v: -self.kernel(y, v[..., 0], **extra), eta[..., None])
        return gradient[..., 0], curvature[..., 0, 0]

    def mean(self, eta: Tensor, **extra: Tensor) -> Tensor:
        """The expected response."""
        raise self._lacks("mean(self, eta, **extra)", "Predictions and indices")

    def density(self, eta: Tensor, **extra: Tensor) -> Tensor:
        """What maps and indices add up: the mean, unless the family says otherwise."""
        return self.mean(eta, **extra)

    def variance(self, eta: Tensor, **extra: Tensor) -> Tensor:
        """The variance of the response."""
        raise self._lacks("variance(self, eta, **extra)", "Predictive variances")

    def cdf(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        """P(Y <= y). It need not be differentiable."""
        raise self._lacks("cdf(self, y, eta, **extra)", "Quantile residuals")

    def cdf_below(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        """P(Y < y), which differs from `cdf` where y has a mass of its own."""
        raise self._lacks("cdf_below(self, y, eta, **extra)", "Quantile residuals")

    def sample(self, eta: Tensor, generator: torch.Generator, **extra: Tensor) -> Tensor:
        """One draw for each row, from a generator on the device of `eta`."""
        raise self._lacks("sample(self, eta, generator, **extra)", "Simulations")

    @property
    def _has_log_interval(self) -> bool:
        """Whether the density is a product of positive parts, so that its interval is symmetric in the log."""
        return False

    def _lacks(self, signature: str, purpose: str) -> InputError:
        return InputError(f"{purpose} need a method that {type(self).__name__} lacks. Add `def {signature}` to it.")


class Family(Likelihood, ABC):
    """A likelihood written as `kernel` and `normaliser`, whose only masses are those that its support implies."""

    def log_prob(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        return self.kernel(y, eta, **extra) + self.normaliser(y, **extra)

    @abstractmethod
    def kernel(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor: ...

    def cdf_below(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        at_most = self.cdf(y.ceil() - 1 if self.support is Support.COUNT else y, eta, **extra)
        return at_most if self.support is Support.REAL else torch.where(y > 0, at_most, 0.0)
