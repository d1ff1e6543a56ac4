"""A separable process: Q = A ⊗ B, with latent value (a, b) at position a * B.size + b."""

from collections.abc import Callable
from typing import final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.domains.axis import Axis
from spatiotorch.linalg import Pattern, require_memory
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.indicators import row_kronecker

# The least memory that a fit needs for each stored entry of the product. Its factorization is judged separately.
_BYTES_PER_ENTRY = 400
_SMALL = 100_000


@final
class Kronecker(Precision):
    """The product of two or more precisions, such as `Kronecker(AR1("year"), Matern(mesh))`."""

    sources: Tensor

    def __init__(self, outer: Precision, inner: Precision, *more: Precision) -> None:
        super().__init__()
        self.outer = outer
        self.inner: Precision = Kronecker(inner, *more) if more else inner
        self.mesh = self.inner.mesh
        self.register_buffer("sources", torch.zeros(2, 0, dtype=torch.int64), persistent=False)

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.outer.columns, *self.inner.columns)

    def setup(self, table: pd.DataFrame) -> None:
        self.outer.setup(table)
        self.inner.setup(table)
        self._index()

    def covers(self, table: pd.DataFrame) -> bool:
        return self.outer.covers(table) and self.inner.covers(table)

    def extend(self, table: pd.DataFrame) -> None:
        self.outer.extend(table)
        self.inner.extend(table)
        self._index()

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        return row_kronecker(self.outer.project(table), self.inner.project(table))

    def entries(self) -> pd.DataFrame:
        return self.outer.entries().merge(self.inner.entries(), how="cross")

    def values(self) -> Tensor:
        outer, inner = self.outer.values(), self.inner.values()
        return outer.index_select(0, self.sources[0]) * inner.index_select(0, self.sources[1])

    def logdet(self) -> Tensor:
        return self.inner.size * self.outer.logdet() + self.outer.size * self.inner.logdet()

    def multiply(self, x: Tensor) -> Tensor:
        return self._along_both(self.outer.multiply, self.inner.multiply, x)

    def solve(self, b: Tensor) -> Tensor:
        return self._along_both(self.outer.solve, self.inner.solve, b)

    def colour(self, noise: Tensor) -> Tensor:
        return self._along_both(self.outer.colour, self.inner.colour, noise)

    def _along_both(self, outer: Callable[[Tensor], Tensor], inner: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        a, b = self.outer.size, self.inner.size
        once = outer(x.reshape(a, -1)).reshape(a, b, -1).transpose(0, 1)
        return inner(once.reshape(b, -1)).reshape(b, a, -1).transpose(0, 1).reshape(x.shape)

    def _size_advice(self) -> str:
        axes = [axis for module in self.modules() if isinstance(axis := getattr(module, "axis", None), Axis)]
        if axes and (longest := max(axes, key=lambda axis: axis.size)).size > 3 * len(longest.sampled):
            return (
                f"{longest.describe()}, of which {len(longest.sampled):,} have samples. Check it for a mistyped time, "
                "or use coarser times, such as years."
            )
        return "Use a coarser mesh, or fewer times or levels."

    def _index(self) -> None:
        a, b = self.outer.pattern, self.inner.pattern
        if (entries := a.nnz * b.nnz + (a.nnz - a.size) * (b.nnz - b.size)) > _SMALL:
            what = f"A term of {a.size:,} × {b.size:,} latent values, over {', '.join(dict.fromkeys(self.columns))},"
            require_memory(_BYTES_PER_ENTRY * entries, what, self._size_advice())
        # A block below the diagonal holds both triangles of B, a block on it only the lower one.
        below, mirrored = np.flatnonzero(a.rows != a.cols), np.flatnonzero(b.rows != b.cols)
        from_a = np.concatenate([np.repeat(np.arange(a.nnz), b.nnz), np.repeat(below, len(mirrored))])
        direct, flipped = np.tile(np.arange(b.nnz), a.nnz), np.tile(mirrored, len(below))
        rows = a.rows[from_a] * b.size + np.concatenate([b.rows[direct], b.cols[flipped]])
        cols = a.cols[from_a] * b.size + np.concatenate([b.cols[direct], b.rows[flipped]])
        self.pattern = Pattern(a.size * b.size, rows, cols)
        sources = np.empty((2, len(rows)), dtype=np.int64)
        sources[:, self.pattern.locate(rows, cols)] = from_a, np.concatenate([direct, flipped])
        self.sources = self.sources.new_tensor(sources)
