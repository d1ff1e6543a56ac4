"""The penalised coefficients of a smooth, in blocks with a standard deviation each: Q = diag(1 / sd²) ⊗ I.

The basis is made orthogonal, over the observations, to the smooth's unpenalised functions. Each block is then scaled
so that `sd` is the root mean square of its departure from them, on the scale of the predictor.
"""

import itertools
from collections.abc import Sequence
from typing import final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.domains import splines
from spatiotorch.errors import InputError
from spatiotorch.formulas.expression import Expression
from spatiotorch.formulas.formula import Formula
from spatiotorch.linalg import Pattern
from spatiotorch.nn.constraints import Scale
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.indicators import row_kronecker
from spatiotorch.tables import describe_rows

MAX_K = 500


@final
class Spline(Precision):
    """
    Args:
        covariates: one or two expressions.
        basis: "tp" (thin plate), "cr" (cubic), "cc" (cyclic), or "t2" for the product of two cubic bases.
        k: the size of the basis with its unpenalised functions; for "t2", one size or one for each covariate.
        by: a factor of a formula. Each level of a grouping gets its own smooth; a number multiplies the smooth.
        bounds: for "cc", the two values that are the same point; by default the ends of the data.

    Attributes:
        size_of_by: for each entry of `sd`, the typical size of the number that multiplies its block.
    """

    block_of: Tensor

    def __init__(
        self,
        covariates: Sequence[str],
        basis: str = "tp",
        k: Sequence[int] = (),
        by: str | None = None,
        bounds: tuple[float | None, float | None] = (None, None),
    ) -> None:
        super().__init__()
        self.covariates = [Expression(text) for text in covariates]
        self.label = f"The smooth of {' and '.join(covariates)}"
        self.basis, self.bounds = basis, bounds
        self.by = None if by is None else Formula(f"0 + {by}")
        dimensions = {"tp": (1, 2), "cr": (1,), "cc": (1,), "t2": (2,)}
        if len(covariates) not in dimensions.get(basis, ()):
            raise InputError(
                f"{self.label} cannot use the basis '{basis}'. Write s(x) with bs = 'tp', 'cr' or 'cc', s(x, y) for "
                "two covariates in the same units, or t2(x, y) for two in different units."
            )
        margins = 2 if basis == "t2" else 1
        joint = len(covariates) // margins
        self.k = list(k) or [5 if basis == "t2" else (10, 30)[joint - 1]]
        self.k *= margins if len(self.k) == 1 else 1
        least = joint + 2 + (basis == "cc")
        if len(self.k) != margins or min(self.k) < least or np.prod(self.k) > MAX_K:
            raise InputError(
                f"{self.label} has k = {', '.join(map(str, k))}, but k must be a whole number of at least {least} "
                f"(for t2, one for each covariate will do too), and the basis may have at most {MAX_K} functions."
            )
        self.sd = Parameter(1.0, Scale())
        self.register_buffer("block_of", torch.zeros(0, dtype=torch.int64), persistent=False)

    def setup(self, table: pd.DataFrame) -> None:
        points = np.column_stack([covariate.learn(table)(table) for covariate in self.covariates])
        self._centre, self._spread = points.mean(0), points.std(0)
        margins = np.split(points, len(self.k), axis=1)
        self._bases = [self._learn_basis(table, margin, k) for margin, k in zip(margins, self.k, strict=True)]
        unpenalised, blocks = self._unpenalised(points), self._blocks(points)
        raw = np.hstack(blocks)
        self._trend = np.linalg.lstsq(unpenalised, raw, rcond=None)[0]
        block = np.repeat(np.arange(len(blocks)), [b.shape[1] for b in blocks])
        self._scale = np.sqrt(np.bincount(block, np.mean((raw - unpenalised @ self._trend) ** 2, axis=0)))[block]

        by = np.ones((1, 1)) if self.by is None else self.by.learn(table)(table)
        self.size_of_by = np.repeat(np.sqrt((by**2).sum(0) / (by != 0).sum(0)), len(blocks))
        self._levels = [] if self.by is None else [name.partition("[")[2][:-1] for name in self.by.names]
        texts = [covariate.text for covariate in self.covariates]
        axes = [self._levels] * (len(self._levels) > 1) + [[*texts, ":".join(texts)]] * (len(blocks) > 1)
        labels = [", ".join(parts) for parts in itertools.product(*axes)]
        self.sd = Parameter([1.0] * len(labels), Scale(), labels=[labels]) if axes else Parameter(1.0, Scale())
        self.block_of = self.block_of.new_tensor((len(blocks) * np.arange(by.shape[1])[:, None] + block).ravel())
        diagonal = np.arange(len(self.block_of))
        self.pattern = Pattern(len(diagonal), diagonal, diagonal)

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        points = np.column_stack([covariate(table) for covariate in self.covariates])
        matrix = sp.csr_matrix(
            (np.hstack(self._blocks(points)) - self._unpenalised(points) @ self._trend) / self._scale
        )
        return matrix if self.by is None else row_kronecker(sp.csr_matrix(self.by(table)), matrix)

    def entries(self) -> pd.DataFrame:
        functions = pd.DataFrame({"function": 1 + np.arange(len(self._scale))})
        return functions if len(self._levels) < 2 else pd.DataFrame({"by": self._levels}).merge(functions, how="cross")

    def values(self) -> Tensor:
        return self._each_sd() ** -2

    def logdet(self) -> Tensor:
        return -2 * self._each_sd().log().sum()

    def solve(self, b: Tensor) -> Tensor:
        return b * self._each_sd().detach()[:, None] ** 2

    def colour(self, noise: Tensor) -> Tensor:
        return noise * self._each_sd().detach()[:, None]

    def _each_sd(self) -> Tensor:
        return self.sd.value.reshape(-1).index_select(0, self.block_of)

    def _learn_basis(self, table: pd.DataFrame, points: np.ndarray, k: int) -> splines.Basis:
        distinct = len(np.unique(points, axis=0))
        if distinct < k:
            raise InputError(f"{self.label} has k = {k}, but only {distinct} distinct values to fit. Lower k.")
        try:
            if self.basis == "cc":
                return splines.cyclic(points, k, *self._period(table, points[:, 0]))
            return splines.thin_plate(points, k) if self.basis == "tp" else splines.cubic(points, k)
        except np.linalg.LinAlgError:
            raise InputError(
                f"{self.label} cannot be built with k = {k}, as nearly all values lie close together. Check for a "
                "stray value, smooth the logarithm, or lower k."
            ) from None

    def _period(self, table: pd.DataFrame, values: np.ndarray) -> tuple[float, float]:
        lower = values.min() if self.bounds[0] is None else self.bounds[0]
        upper = values.max() if self.bounds[1] is None else self.bounds[1]
        if (outside := (values < lower) | (values > upper)).any():
            raise InputError(
                f"{self.label} repeats from {lower:g} to {upper:g}, but is outside that in "
                f"{describe_rows(table, outside)}. Correct those rows or the bounds."
            )
        return lower, upper

    def _unpenalised(self, points: np.ndarray) -> np.ndarray:
        standard = (points - self._centre) / self._spread
        slopes = {"cc": [], "t2": [standard, standard.prod(1)]}.get(self.basis, [standard])
        return np.column_stack([np.ones(len(points)), *slopes])

    def _blocks(self, points: np.ndarray) -> list[np.ndarray]:
        if self.basis != "t2":
            return [self._bases[0](points)]
        lines = self._unpenalised(points)
        first, second = (basis(points[:, [i]]) for i, basis in enumerate(self._bases))
        pairs = [(first, lines[:, [0, 2]]), (lines[:, [0, 1]], second), (first, second)]
        return [(a[:, :, None] * b[:, None]).reshape(len(points), a.shape[1] * b.shape[1]) for a, b in pairs]
