"""The fixed pattern of a symmetric matrix.

A matrix is a pattern and a tensor `values` of shape (nnz,): H[rows[e], cols[e]] = H[cols[e], rows[e]] = values[e].
"""

from typing import Any, final

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.linalg.checks import check_operand, check_values
from spatiotorch.linalg.compiling import compiled
from spatiotorch.linalg.immutable import Constant
from spatiotorch.linalg.row_sums import RowSums


@final
class Pattern(Constant):
    """The lower triangle of a symmetric matrix with its whole diagonal, sorted by row and then by column.

    `rows` and `cols` may name entries of either triangle, and may repeat them.
    """

    def __init__(self, size: int, rows: ArrayLike, cols: ArrayLike) -> None:
        super().__init__()
        self.size = size = int(size)
        if size < 0:
            raise InputError(f"A matrix cannot have {size} rows.")
        rows, cols = (index.ravel() for index in _as_indices(rows, cols))
        if rows.size and (min(rows.min(), cols.min()) < 0 or max(rows.max(), cols.max()) >= size):
            raise InputError(f"The rows and columns of a matrix of size {size} must lie from 0 to {size - 1}.")
        keys = np.concatenate([np.maximum(rows, cols) * size + np.minimum(rows, cols), np.arange(size) * (size + 1)])
        keys.sort()
        keys = keys[np.diff(keys, prepend=-1) > 0]
        self.nnz = len(keys)
        self._starts = np.searchsorted(keys, np.arange(size + 1) * size)
        self.rows: np.ndarray = np.repeat(np.arange(size), np.diff(self._starts))
        self.cols: np.ndarray = keys - self.rows * size
        self.diagonal: np.ndarray = self._starts[1:] - 1

    def __repr__(self) -> str:
        return f"Pattern(size={self.size}, nnz={self.nnz})"

    def locate(self, rows: ArrayLike, cols: ArrayLike) -> np.ndarray:
        """The positions of these entries, of either triangle, among the values. KeyError if one is absent."""
        rows, cols = _as_indices(rows, cols)
        positions = self._search(rows, cols)
        if positions.size and positions.min() < 0:
            absent = np.flatnonzero(positions < 0)
            first = f"({rows.flat[absent[0]]}, {cols.flat[absent[0]]})"
            raise KeyError(f"{len(absent)} entries are not in the pattern; the first is {first}.")
        return positions

    def contains(self, rows: ArrayLike, cols: ArrayLike) -> np.ndarray:
        """Whether each of these entries is in the pattern."""
        return self._search(*_as_indices(rows, cols)) >= 0

    def _search(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        positions = np.empty(rows.size, np.int64)
        _bisect_rows(self._starts, self.cols, rows.ravel(), cols.ravel(), positions)
        return positions.reshape(rows.shape)

    def indices(self, device: torch.device | str) -> tuple[Tensor, Tensor]:
        """`rows` and `cols` as tensors."""
        return self._cached(
            ("indices", device),
            lambda: (torch.from_numpy(self.rows).to(device), torch.from_numpy(self.cols).to(device)),
        )

    def multiplicity(self, device: torch.device | str) -> Tensor:
        """How often each entry stands in the full matrix, so that tr(AB) = Σ multiplicity · a · b."""
        return self._cached(
            ("multiplicity", device), lambda: torch.from_numpy(2.0 - (self.rows == self.cols)).to(device)
        )

    def matvec(self, values: Tensor, x: Tensor) -> Tensor:
        """H x for x of shape (n,) or (n, m), differentiable any number of times in both arguments."""
        check_values(values, self.nnz)
        check_operand(x, self.size)
        if torch.is_grad_enabled() and (values.requires_grad or x.requires_grad):
            return _SymmetricProduct.apply(self, values, x)
        return self._multiply(values, x)

    def _multiply(self, values: Tensor, x: Tensor) -> Tensor:
        if values.is_cpu and x.is_cpu:
            product = np.zeros(x.shape)
            kernel = _multiply_vector if x.ndim == 1 else _multiply_matrix
            kernel(
                self._starts, self.cols, values.detach().contiguous().numpy(), x.detach().contiguous().numpy(), product
            )
            return torch.from_numpy(product)
        sums = self._cached(("sums", x.device), lambda: self._row_sums(x.device))
        return sums(values.detach().index_select(0, sums.extra), x)

    def _row_sums(self, device: torch.device) -> RowSums:
        """Of both triangles, with each entry's position among the values."""
        below = np.flatnonzero(self.rows != self.cols)
        rows, cols = np.append(self.rows, self.cols[below]), np.append(self.cols, self.rows[below])
        full = sp.csr_array((np.append(np.arange(self.nnz), below), (rows, cols)), shape=(self.size, self.size))
        return RowSums(full.indptr, full.indices, device, full.data)

    def to_dense(self, values: Tensor) -> Tensor:
        """The full matrix, differentiable in `values`."""
        index, entries = self._both_triangles(values)
        return values.new_zeros(self.size, self.size).index_put((index[0], index[1]), entries)

    def to_scipy(self, values: Tensor) -> sp.csr_array:
        """The full matrix, copied to the host."""
        index, entries = self._both_triangles(values.detach().cpu())
        return sp.csr_array((entries.numpy(), tuple(index.numpy())), shape=(self.size, self.size))

    def to_torch(self, values: Tensor) -> Tensor:
        """The full matrix as a coalesced torch.sparse COO tensor, differentiable in `values`."""
        index, entries = self._both_triangles(values)
        return torch.sparse_coo_tensor(index, entries, (self.size, self.size), check_invariants=False).coalesce()

    def to_torch_sparse(self, values: Tensor) -> Any:
        """The full matrix as a `torch_sparse.SparseTensor`."""
        try:
            from torch_sparse import SparseTensor
        except ImportError as error:
            raise ImportError("This conversion needs the optional extra: spatiotorch[torch-sparse].") from error
        index, entries = self._both_triangles(values)
        return SparseTensor(row=index[0], col=index[1], value=entries, sparse_sizes=(self.size, self.size))

    def _both_triangles(self, values: Tensor) -> tuple[Tensor, Tensor]:
        check_values(values, self.nnz)
        lower = torch.stack(self.indices(values.device))
        below = torch.from_numpy(np.flatnonzero(self.rows != self.cols)).to(values.device)
        return torch.cat([lower, lower[:, below].flip(0)], dim=1), torch.cat([values, values[below]])


class _SymmetricProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, pattern: Pattern, values: Tensor, x: Tensor) -> Tensor:
        ctx.pattern = pattern
        ctx.save_for_backward(values, x)
        return pattern._multiply(values, x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor | None, Tensor | None]:
        values, x = ctx.saved_tensors
        by_values = None
        if ctx.needs_input_grad[1]:
            rows, cols = ctx.pattern.indices(x.device)
            by_values = torch.zeros_like(values)
            # A column at a time, so that no temporary is entries by columns.
            for left, right in [(grad, x)] if x.ndim == 1 else zip(grad.T, x.T, strict=True):
                by_values = by_values.addcmul(left.index_select(0, rows), right.index_select(0, cols))
                by_values = by_values.addcmul(left.index_select(0, cols), right.index_select(0, rows))
            by_values = by_values * ctx.pattern.multiplicity(x.device) / 2
        return None, by_values, ctx.pattern.matvec(values, grad) if ctx.needs_input_grad[2] else None


def _as_indices(rows: ArrayLike, cols: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    rows, cols = np.asarray(rows), np.asarray(cols)
    if rows.shape != cols.shape:
        raise InputError(f"Rows and columns must have the same shape, but have {rows.shape} and {cols.shape}.")
    if rows.size and not (rows.dtype.kind in "iu" and cols.dtype.kind in "iu"):
        raise InputError(f"Rows and columns must be integers, but are {rows.dtype} and {cols.dtype}.")
    return rows.astype(np.int64, copy=False), cols.astype(np.int64, copy=False)


@compiled
def _bisect_rows(starts: np.ndarray, stored: np.ndarray, rows: np.ndarray, cols: np.ndarray, out: np.ndarray) -> None:
    for e in range(len(rows)):
        row, col = max(rows[e], cols[e]), min(rows[e], cols[e])
        out[e] = -1
        if col >= 0 and row < len(starts) - 1:
            low, length = starts[row], starts[row + 1] - starts[row]
            while length > 1:
                half = length >> 1
                low += half * (stored[low + half] <= col)
                length -= half
            if stored[low] == col:
                out[e] = low


@compiled
def _multiply_vector(starts: np.ndarray, cols: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(x)):
        diagonal = starts[row + 1] - 1
        own = x[row]
        total = values[diagonal] * own
        # Unsigned indices spare numba's test for negative ones.
        for e in range(np.uint64(starts[row]), np.uint64(diagonal)):
            col = np.uint64(cols[e])
            total += values[e] * x[col]
            out[col] += values[e] * own
        out[row] = total


@compiled
def _multiply_matrix(starts: np.ndarray, cols: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(x)):
        for e in range(starts[row], starts[row + 1]):
            col, value = np.uint64(cols[e]), values[e]
            for j in range(x.shape[1]):
                out[row, j] += value * x[col, j]
            if cols[e] != row:
                for j in range(x.shape[1]):
                    out[col, j] += value * x[row, j]
