"""The coefficients of a formula as a Gaussian vector with covariance F Fᵀ, F = diag(sd) L.

L is the Cholesky factor of the correlation matrix, which is written in partial correlations.
"""

from typing import final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.formulas.formula import Formula
from spatiotorch.linalg import Pattern
from spatiotorch.nn.constraints import Closed, Open, Scale
from spatiotorch.nn.kernels.correlation import cholesky_factor, pair_indices
from spatiotorch.nn.parameter import Derived, Parameter
from spatiotorch.nn.precisions.base import Precision

# Few groups often put the optimum at a correlation of ±1, where there is no precision. This bound stands for it.
MAX_CORRELATION = 0.9999


@final
class Coefficients(Precision):
    """Two correlated coefficients have the parameter `correlation`, and more have `partial_correlation`.

    Attributes:
        sizes: the root mean square of each column of the formula.
    """

    places: Tensor

    def __init__(self, formula: str, *, correlated: bool = True) -> None:
        super().__init__()
        self.formula, self.correlated = Formula(formula), correlated
        self.correlation: Parameter | None = None
        self.partial_correlation: Parameter | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.formula.columns)

    def setup(self, table: pd.DataFrame) -> None:
        matrix, names = self.formula.learn(table)(table), self.formula.names
        self.sizes = np.sqrt((matrix**2).sum(0) / (matrix != 0).sum(0))
        self.sd = Parameter([1.0] * len(names), Scale(), labels=[names])
        rows, cols = np.tril_indices(len(names) if self.correlated else 0, -1)
        self.pattern = Pattern(len(names), rows, cols)
        self._pairs = [[f"{names[a]}, {names[b]}" for b, a in zip(rows, cols, strict=True)]]
        limits = Closed(-MAX_CORRELATION, MAX_CORRELATION)
        if len(rows) == 1:
            self.correlation = Parameter(0.0, limits)
        elif len(rows) > 1:
            self.partial_correlation = Parameter([0.0] * len(rows), limits, labels=self._pairs)
        self.register_buffer("places", torch.tensor(self.pattern.rows * len(names) + self.pattern.cols), False)

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        return sp.csr_matrix(self.formula.compact(table))

    def entries(self) -> pd.DataFrame:
        return pd.DataFrame({"coefficient": self.formula.names})

    def values(self) -> Tensor:
        root = self._root()
        inverse = torch.linalg.solve_triangular(root, torch.diag(torch.ones_like(root[0])), upper=False)
        return (inverse.T @ inverse).reshape(-1).index_select(0, self.places)

    def logdet(self) -> Tensor:
        return -2 * self._root().diagonal().log().sum()

    @torch.no_grad()
    def solve(self, b: Tensor) -> Tensor:
        root = self._root()
        return root @ (root.T @ b)

    @torch.no_grad()
    def colour(self, noise: Tensor) -> Tensor:
        return self._root() @ noise

    def derived(self) -> dict[str, Derived]:
        if self.partial_correlation is None:
            return {}
        root = self._correlation_root()
        correlation = (root @ root.T)[pair_indices(self.size, root.device)]
        return {"correlation": Derived(correlation, self._pairs, Open(-1.0, 1.0))}

    def _root(self) -> Tensor:
        return self.sd.value[:, None] * self._correlation_root()

    def _correlation_root(self) -> Tensor:
        given = self.partial_correlation if self.correlation is None else self.correlation
        if given is None:
            return torch.diag(torch.ones_like(self.sd.raw))
        return cholesky_factor(given.value.reshape(-1), self.size)
