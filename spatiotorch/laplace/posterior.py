"""What a fit knows about the latent values and parameters together, and so about any function of them.

A function g(u, θ) is reported at the mode û with the variance of the generalised delta method,

    g_u Σ g_uᵀ + D V Dᵀ,

where V is the covariance of the estimate of θ and D the derivative of g(û(θ), θ). D is taken by differences along the
columns of a square root of V, in steps of a millionth of a standard error, which is accurate to about six digits.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd
import scipy.sparse as sp
import torch
from torch import Generator, Tensor

from spatiotorch.errors import InputError
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.linalg import require_memory
from spatiotorch.linalg.memory import explaining_full_device
from spatiotorch.nn.likelihoods.densities import density_of
from spatiotorch.nn.model import LatentModel

Latent = Mapping[str, Tensor]
Uncertainty = Literal["none", "latent", "full"]

STEP = 1e-6
MEMORY_MB = 256.0


@dataclass(frozen=True)
class Estimate:
    """A tensor of values, and the covariance of its entries in row-major order."""

    value: Tensor
    covariance: Tensor

    @property
    def se(self) -> Tensor:
        return self.covariance.diagonal().clamp_min(0).sqrt().reshape(self.value.shape)


@dataclass(frozen=True)
class Sums:
    """Weighted sums over a table's rows of the density, or of `transform(density)`: `weights` is sums by rows."""

    weights: sp.csr_matrix
    transform: Callable[[Tensor], Tensor] | None = None


@dataclass(frozen=True)
class Totals:
    """The results of several `Sums`, one after another. Each uncertainty is None unless it was asked for."""

    value: Tensor
    covariance: Tensor | None
    bias_corrected: Tensor | None


class Posterior(ABC):
    """`root @ root.T` is V, on the raw scale of `vector`."""

    def __init__(self, model: LatentModel, vector: ParameterVector, root: Tensor) -> None:
        self.model, self.vector, self.root = model, vector, root
        self._kept: list[Any] | None = None

    @contextmanager
    def keeping_design(self) -> Iterator[None]:
        """For a while, totals over one table share its design and slopes, if those fit in their memory budget."""
        outer, self._kept = self._kept, [] if self._kept is None else self._kept
        try:
            yield
        finally:
            self._kept = outer

    @property
    @abstractmethod
    def latent(self) -> dict[str, Tensor]:
        """The mode, by term."""

    @torch.no_grad()
    @explaining_full_device()
    def predictors(
        self,
        table: pd.DataFrame,
        *,
        uncertainty: Uncertainty = "full",
        offset: bool = True,
        terms: Collection[str] | None = None,
        memory_mb: float = MEMORY_MB,
    ) -> tuple[Tensor, Tensor | None]:
        """Each row's predictors (rows, k) and their covariance (rows, k, k); "latent" takes the parameters as known."""
        _require_rows(table, memory_mb)
        return self._predictors(table, uncertainty, offset, terms, memory_mb)

    @torch.no_grad()
    @explaining_full_device()
    def sample_predictors(
        self, table: pd.DataFrame, n: int, generator: Generator, *, offset: bool = True, parameters: bool = False
    ) -> Tensor:
        """Joint draws (n, rows, k) of the predictors; with `parameters`, their uncertainty too, to first order."""
        _require_rows(table)
        if n < 1:
            raise InputError(f"The number of draws must be at least 1, not {n}.")
        return self._draws(table, n, generator, offset, parameters)

    @torch.no_grad()
    @explaining_full_device()
    def totals(
        self,
        table: pd.DataFrame,
        sums: Sequence[Sums],
        *,
        covariance: bool = True,
        bias_correct: bool = False,
        memory_mb: float = MEMORY_MB,
    ) -> Totals:
        """Sums of the density, without offsets, over the table's rows, a part of the table at a time."""
        _require_rows(table, memory_mb)
        return self._totals(table, sums, covariance, bias_correct, memory_mb)

    @abstractmethod
    def _predictors(
        self, table: pd.DataFrame, uncertainty: Uncertainty, offset: bool, terms: Collection[str] | None, mb: float
    ) -> tuple[Tensor, Tensor | None]: ...

    @abstractmethod
    def _draws(self, table: pd.DataFrame, n: int, generator: Generator, offset: bool, parameters: bool) -> Tensor: ...

    @abstractmethod
    def _totals(
        self, table: pd.DataFrame, sums: Sequence[Sums], covariance: bool, bias_correct: bool, mb: float
    ) -> Totals: ...

    def _amounts(self, sums: Sums, predictors: Tensor, extras: dict[str, Tensor]) -> Tensor:
        density = density_of(self.model.likelihood, predictors, extras)
        return density if sums.transform is None else sums.transform(density)

    def _require_room_for(self, sums: Sequence[Sums], gradient_length: int) -> None:
        count = sum(s.weights.shape[0] for s in sums)
        require_memory(32 * count * (gradient_length + count), f"{count:,} totals", "Ask for fewer.", self.model.device)

    def _normal(self, generator: Generator, *shape: int) -> Tensor:
        noise = torch.randn(shape, dtype=torch.float64, generator=generator, device=generator.device)
        return noise.to(self.model.device)

    @abstractmethod
    def latent_se(self, term: str) -> Tensor:
        """The standard error of each of a term's latent values."""

    @abstractmethod
    def latent_covariance(self, gradients: Sequence[Latent]) -> Tensor:
        """G Σ Gᵀ, where each row of G is one of `gradients`."""

    @abstractmethod
    def latent_moves(self) -> dict[str, Tensor]:
        """By term, the derivative of the mode along each column of `root`: shape (values, columns)."""

    def slopes(self, function: Callable[[int], Tensor], at_mode: Tensor) -> Tensor:
        """Differences of `function(direction)` from `at_mode` as θ moves along each column of `root`: a last axis."""
        at_mode = at_mode.clone()  # it may be a view of a parameter, which is about to be moved
        slopes = at_mode.new_zeros(self.root.shape[1], *at_mode.shape)
        with torch.no_grad(), self.vector.on_host(), self.vector.restored() as values:
            for direction, column in enumerate(self.root.T):
                self.vector.set(values + STEP * column)
                slopes[direction] = (function(direction) - at_mode) / STEP
        return slopes.movedim(0, -1)

    def delta(self, function: Callable[[Latent], Tensor]) -> Estimate:
        """`function` takes the latent values by term, and reads any parameters from the model's modules."""
        leaves = {name: values.detach().requires_grad_() for name, values in self.latent.items()}
        with torch.enable_grad():
            value = function(leaves)
            if not isinstance(value, Tensor):
                raise InputError(f"The function must return a tensor, not a {type(value).__name__}.")
            flat = value.reshape(-1)
            uses_latent = bool(leaves) and flat.requires_grad and bool(_gradient(flat.sum(), leaves))
            gradients = [_gradient(flat[entry], leaves) for entry in range(len(flat))] if uses_latent else []
        mode, moves = self.latent, self.latent_moves() if uses_latent else {}

        def moved(direction: int) -> Tensor:
            return function(mode | {name: mode[name] + STEP * move[:, direction] for name, move in moves.items()})

        slopes = self.slopes(moved, value.detach()).reshape(len(flat), self.root.shape[1])
        covariance = slopes @ slopes.T
        covariance = covariance + self.latent_covariance(gradients) if gradients else covariance
        return Estimate(value.detach().clone(), covariance)


def _require_rows(table: pd.DataFrame, memory_mb: float = MEMORY_MB) -> None:
    if table.empty:
        raise InputError(f"{table.attrs.get('source', 'The table')} has no rows to predict.")
    if not memory_mb > 0:
        raise InputError(f"The memory budget must be a positive number of megabytes, not {memory_mb}.")


def _gradient(value: Tensor, leaves: Latent) -> dict[str, Tensor]:
    parts = torch.autograd.grad(value, list(leaves.values()), retain_graph=True, allow_unused=True)
    return {name: part for name, part in zip(leaves, parts, strict=True) if part is not None}
