"""Determinants and solves of a sparse matrix M that need not be symmetric.

Ordered by the strongly connected components of its graph, M is block triangular, so det M is the product of the
diagonal blocks' determinants. Small blocks are taken densely, in one batch for each size. For the large ones, B,
log |det B| = ½ log det BᵀB comes from the sparse Cholesky factor, and its gradient from the selected inverse.
"""

from collections.abc import Callable
from typing import final

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from torch import Tensor

from spatiotorch.errors import NumericalError
from spatiotorch.linalg.compiling import compiled
from spatiotorch.linalg.factor import Factor
from spatiotorch.linalg.immutable import Constant
from spatiotorch.linalg.pattern import Pattern
from spatiotorch.linalg.solver import Solver, logdet
from spatiotorch.linalg.structure import Arrays, Product, Structure

MAX_DENSE_BLOCK = 64
# A determinant that magnifies rounding errors in the entries by this much is taken for zero.
_MAX_CONDITION = 1e12
_SINGULAR = "The matrix is singular."

Solve = Callable[[Tensor, bool], Tensor]


def components(structure: Structure) -> np.ndarray:
    """For each row, the number of its strongly connected component."""
    graph = sp.csr_array((np.ones(structure.nnz), (structure.rows, structure.cols)), shape=(structure.size,) * 2)
    return connected_components(graph, connection="strong")[1]


@final
class Determinant(Constant):
    """log |det M| for any values on one structure. Raises NumericalError if M is singular to working precision."""

    def __init__(self, structure: Structure) -> None:
        super().__init__()
        block = components(structure)
        sizes = np.bincount(block)[block]
        inside = block[structure.rows] == block[structure.cols]
        self._batches: list[tuple[int, int, Arrays]] = []
        self._large: tuple[Arrays, _Normal] | None = None
        for size in np.unique(sizes.clip(max=MAX_DENSE_BLOCK + 1)).tolist():
            member = sizes.clip(max=MAX_DENSE_BLOCK + 1) == size
            members = np.flatnonzero(member)[np.argsort(block[member], kind="stable")]
            place = np.zeros(structure.size, dtype=np.int64)
            place[members] = np.arange(len(members))
            entries = np.flatnonzero(inside & member[structure.rows])
            rows, cols = place[structure.rows[entries]], place[structure.cols[entries]]
            if size > MAX_DENSE_BLOCK:
                self._large = Arrays(entries), _Normal(Structure(len(members), rows, cols))
            else:
                self._batches.append((len(members) // size, size, Arrays(entries, rows * size + cols % size)))

    def __call__(self, values: Tensor) -> Tensor:
        total = values.new_zeros(())
        for count, size, indices in self._batches:
            entries, places = indices.on(values.device)
            blocks = values.new_zeros(count * size**2).index_add(0, places, values.index_select(0, entries))
            blocks = blocks.view(count, size, size)
            inverse, failed = torch.linalg.inv_ex(blocks.detach())
            # Unlike a norm, this measure does not change with the units of the variables.
            condition = (inverse.mT * blocks.detach()).abs().sum((1, 2))
            if not bool(((failed == 0) & (condition < _MAX_CONDITION)).all()):
                raise NumericalError(_SINGULAR)
            total = total + torch.linalg.slogdet(blocks).logabsdet.sum()
        if self._large is not None:
            indices, normal = self._large
            squared = normal.values(values.index_select(0, *indices.on(values.device)))
            normal.checked_factor(squared.detach())
            total = total + logdet(normal.solver, squared) / 2
        return total


@final
class GeneralSolver(Constant):
    """Solves M x = b and Mᵀ x = b: on the CPU by substitution or sparse LU, and elsewhere through MᵀM, refined."""

    def __init__(self, structure: Structure) -> None:
        super().__init__()
        self.structure = structure
        self._indices = Arrays(structure.rows, structure.cols)
        # A triangular matrix needs no factor, only its entries in order, each row's diagonal one last.
        self._order = None
        if (structure.rows >= structure.cols).all() and (structure.rows == structure.cols).sum() == structure.size:
            self._order = np.lexsort((structure.cols, structure.rows))

    def factor(self, values: Tensor) -> Solve:
        """A function of b, shape (size, m), and of whether M is transposed. Not differentiable."""
        if not values.is_cpu:
            return self._on_device(values.detach())
        own, entries = self.structure, values.numpy(force=True)
        if self._order is not None:
            rows, cols, entries = own.rows[self._order], own.cols[self._order], entries[self._order]
            if not entries[rows == cols].all():
                raise NumericalError(_SINGULAR)
            return lambda b, transposed: torch.from_numpy(
                _substitute(rows, cols, entries, np.array(b.numpy(force=True), order="C"), transposed)
            )
        try:
            lu = splu(sp.csc_array((entries, (own.rows, own.cols)), shape=(own.size, own.size)))
        except RuntimeError:
            raise NumericalError(_SINGULAR) from None
        return lambda b, transposed: torch.from_numpy(
            np.ascontiguousarray(lu.solve(b.numpy(force=True), "T" if transposed else "N"))
        )

    def _on_device(self, values: Tensor) -> Solve:
        normal = self._cached("normal", lambda: _Normal(self.structure))
        factor = normal.checked_factor(normal.values(values))

        def times(x: Tensor, transposed: bool) -> Tensor:
            rows, cols = self._indices.on(x.device)[:: -1 if transposed else 1]
            return torch.zeros_like(x).index_add_(0, rows, values[:, None] * x.index_select(0, cols))

        def solve(b: Tensor, transposed: bool) -> Tensor:
            x = torch.zeros_like(b)
            for _ in range(3):
                left = b - times(x, transposed)
                x = x + (times(factor.solve(left), False) if transposed else factor.solve(times(left, True)))
            return x

        return solve


@final
class _Normal(Constant):
    """MᵀM."""

    def __init__(self, structure: Structure) -> None:
        super().__init__()
        self._product = Product(structure.T, structure)
        square = self._product.structure
        lower = np.flatnonzero(square.rows >= square.cols)
        pattern = Pattern(square.size, square.rows[lower], square.cols[lower])
        self.solver = Solver(pattern)
        self._constants = Arrays(lower, pattern.diagonal, np.random.default_rng(0).normal(size=square.size))

    def values(self, values: Tensor) -> Tensor:
        return self._product(values, values).index_select(0, self._constants.on(values.device)[0])

    def checked_factor(self, squared: Tensor) -> Factor:
        """Rounding can give a singular matrix a Cholesky factor, but a solve with that factor is then huge."""
        _, diagonal, probe = self._constants.on(squared.device)
        factor = self.solver.factor(squared)
        scaled = probe * squared.index_select(0, diagonal).sqrt()
        if not bool(scaled @ factor.solve(scaled) < 10 * _MAX_CONDITION):
            raise NumericalError(_SINGULAR)
        return factor


@compiled
def _substitute(rows: np.ndarray, cols: np.ndarray, values: np.ndarray, x: np.ndarray, transposed: bool) -> np.ndarray:
    for step in range(len(rows)):
        e = len(rows) - 1 - step if transposed else step
        target, source = (cols[e], rows[e]) if transposed else (rows[e], cols[e])
        for j in range(x.shape[1]):
            if target == source:
                x[target, j] /= values[e]
            else:
                x[target, j] -= values[e] * x[source, j]
    return x
