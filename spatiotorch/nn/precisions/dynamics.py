"""Community dynamics at one site as a path model. Its values are the productivity a and then x[1], ..., x[T]:

    x[t] = a + (I + B) x[t - 1] + e[t],    a ~ N(0, S),    e[t] ~ N(0, Σ).

So P = previous ⊗ (I + B) + productivity ⊗ I, along an axis of T + 1 stages and an axis of species. S has
`productivity_sd` squared on its diagonal.
"""

import math
from collections.abc import Sequence
from typing import final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.errors import InputError, NumericalError
from spatiotorch.linalg import Pattern
from spatiotorch.nn.constraints import Closed, Open, Scale
from spatiotorch.nn.interactions.covariance import ProcessCovariance
from spatiotorch.nn.interactions.covariates import Covariates
from spatiotorch.nn.kernels.correlation import cholesky_factor, pair_indices
from spatiotorch.nn.parameter import Derived, Parameter
from spatiotorch.nn.paths.assembly import Sandwich
from spatiotorch.nn.paths.axes import Steps
from spatiotorch.nn.paths.separable import SumOfProducts
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.coefficients import MAX_CORRELATION
from spatiotorch.nn.precisions.iid import Independent
from spatiotorch.nn.precisions.indicators import level_indicator, row_kronecker
from spatiotorch.nn.sharing import once_per_evaluation
from spatiotorch.tables import Levels

# The authors' lower bound, in effect. Along an unregulated axis productivity adds up year on year, so it is not idle.
LEAST_PRODUCTIVITY_SD = 0.01 / (4 * math.pi)


@final
class Stages(Independent):
    """The productivity, which no row observes and whose time is missing, and then each of the `steps`."""

    def __init__(self, steps: Steps) -> None:
        super().__init__(steps.name)
        self.steps = steps
        self.covariates: Covariates | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return ()

    def setup(self, table: pd.DataFrame) -> None:
        self.steps.setup(table)
        if len(np.unique(self.steps._positions(table))) < 3:
            raise InputError(f"Dynamics need samples from at least three values of '{self.name}'.")
        self._resize(self.steps.size + 1)

    def covers(self, table: pd.DataFrame) -> bool:
        return self.steps.covers(table) and (self.covariates is None or self.covariates.covers(table))

    def extend(self, table: pd.DataFrame) -> None:
        self.steps.extend(table)
        if self.covariates is not None:
            self.covariates.extend(table)
        self._resize(self.steps.size + 1)

    def _positions(self, table: pd.DataFrame) -> np.ndarray:
        return self.steps._positions(table) + 1

    def entries(self) -> pd.DataFrame:
        return self.steps.entries().convert_dtypes().reindex(range(-1, self.steps.size)).reset_index(drop=True)


@final
class Species(Independent):
    def __init__(self, levels: Levels, without: Sequence[object] = ()) -> None:
        super().__init__(levels.name)
        self.levels, self.without = levels, without
        self._resize(len(levels))

    def _positions(self, table: pd.DataFrame) -> np.ndarray:
        return self.levels.codes(table)

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        return level_indicator(self.levels, self.without, table)

    def entries(self) -> pd.DataFrame:
        return pd.DataFrame({self.name: self.levels.values})


@final
class Shocks(SumOfProducts):
    """The precision of (a, e[1], ..., e[T])."""

    def __init__(self, stages: Stages, species: Species, process: ProcessCovariance, correlated: bool = False) -> None:
        super().__init__()
        self.stages, self.species, self.process = stages, species, process
        labels: Sequence[str] = species.levels.labels
        self.productivity_sd = Parameter([1.0] * species.size, Scale(LEAST_PRODUCTIVITY_SD), labels=[labels])
        self._pairs = [[f"{labels[a]}, {labels[b]}" for b in range(species.size) for a in range(b)]]
        self.productivity_partial_correlation = None
        if correlated and species.size > 1:
            limits = Closed(-MAX_CORRELATION, MAX_CORRELATION)
            self.productivity_partial_correlation = Parameter([0.0] * len(self._pairs[0]), limits, labels=self._pairs)
        is_diagonal = process.is_diagonal and not correlated
        self._among = Pattern(species.size, *np.tril_indices(0 if is_diagonal else species.size))

    @property
    def columns(self) -> tuple[str, ...]:
        return self.stages.name, self.species.name

    def setup(self, table: pd.DataFrame) -> None:
        self.stages.setup(table)
        self._index()

    def covers(self, table: pd.DataFrame) -> bool:
        return self.stages.covers(table)

    def extend(self, table: pd.DataFrame) -> None:
        self.stages.extend(table)
        self._index()

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        return row_kronecker(self.stages.project(table), self.species.project(table))

    def entries(self) -> pd.DataFrame:
        return self.stages.entries().merge(self.species.entries(), how="cross")

    def _axes(self) -> list[tuple[Precision, Pattern]]:
        return [(self.stages, self.stages.pattern), (self.species, self._among)]

    def _factors(self) -> list[Tensor]:
        first = (self.stages.ones.cumsum(0) == 1).to(torch.float64)
        blocks = torch.stack([torch.cholesky_inverse(self._productivity_root()), torch.cholesky_inverse(self._root())])
        rows, cols = self._among.indices(first.device)
        return [torch.stack([first, 1 - first]), blocks.flatten(1).index_select(1, rows * self.species.size + cols)]

    def values(self) -> Tensor:
        return self._sandwich(self._factors())

    def logdet(self) -> Tensor:
        first, later = (root.diag().log().sum() for root in (self._productivity_root(), self._root()))
        return -2 * (first + self.stages.steps.size * later)

    def derived(self) -> dict[str, Derived]:
        if (partial := self.productivity_partial_correlation) is None:
            return {}
        root = cholesky_factor(partial.value, self.species.size)
        correlations = (root @ root.T)[pair_indices(len(root), root.device)]
        return {"productivity_correlation": Derived(correlations, self._pairs, Open(-1.0, 1.0))}

    @torch.no_grad()
    def solve(self, b: Tensor) -> Tensor:
        first, later = self._productivity_root(), self._root()
        return self._by_stage(first @ first.T, later @ later.T, b)

    @torch.no_grad()
    def colour(self, noise: Tensor) -> Tensor:
        return self._by_stage(self._productivity_root(), self._root(), noise)

    @once_per_evaluation
    def _productivity_root(self) -> Tensor:
        sd, partial = self.productivity_sd.value, self.productivity_partial_correlation
        return torch.diag(sd) if partial is None else sd[:, None] * cholesky_factor(partial.value, len(sd))

    @once_per_evaluation
    def _root(self) -> Tensor:
        root, failed = torch.linalg.cholesky_ex(self.process())
        if failed:
            raise NumericalError("The covariance of the process errors is not positive definite.")
        return root

    def _by_stage(self, first: Tensor, later: Tensor, x: Tensor) -> Tensor:
        stages = x.reshape(self.stages.size, self.species.size, -1)
        return torch.cat([first @ stages[:1], later @ stages[1:]]).reshape(x.shape)

    def _index(self) -> None:
        with torch.no_grad():
            self._sandwich = Sandwich([pattern for _, pattern in self._axes()], self._factors(), None)
        self.pattern = self._sandwich.pattern
