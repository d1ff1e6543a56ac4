"""The linear map from the rows' k × k curvatures W to the entries of Aᵀ W A on a fixed pattern, and its transpose.

The transpose takes the entries of a covariance matrix to the k × k covariance of each row's inputs. Narrow rows go
through one sparse matrix of all their products of two entries, and the blocks of wide rows through matrix products.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.laplace.sparse.dense_columns import DenseProduct, Split, dense_products, split_dense_columns
from spatiotorch.linalg import Pattern, SparseMatrix, require_memory

Pairs = Sequence[tuple[int, int]]

_PRODUCTS_AT_ONCE = 2_000_000


def touched_entries(matrices: Sequence[sp.csr_matrix], pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns at which Aᵀ W A may be other than zero."""
    splits = [split_dense_columns(matrix) for matrix in matrices]
    narrow = [split.narrow for split in splits]
    masks = [sp.csr_matrix((np.ones(m.nnz, dtype=np.float32), m.indices, m.indptr), shape=m.shape) for m in narrow]
    products = [(masks[a].T @ masks[b]).tocoo() for a, b in pairs]
    entries = [(p.row, p.col) for p in products]
    entries += [wide.entries() for a, b in pairs for wide in dense_products(splits[a], splits[b], a == b)]
    return np.concatenate([rows for rows, _ in entries]), np.concatenate([cols for _, cols in entries])


def count_products(matrices: Sequence[sp.csr_matrix], pairs: Pairs) -> int:
    """About how many numbers an `Assembly` keeps."""
    return _count([split_dense_columns(matrix) for matrix in matrices], pairs)


def _count(splits: Sequence[Split], pairs: Pairs) -> int:
    counts = [np.diff(split.narrow.indptr).astype(np.int64) for split in splits]
    narrow = sum(int((counts[a] * (counts[a] + 1) // 2 if a == b else counts[a] * counts[b]).sum()) for a, b in pairs)
    return narrow + sum(block.values.size for a, b in pairs for side in {a, b} for block in splits[side].dense)


class Assembly:
    def __init__(self, matrices: Sequence[sp.csr_matrix], pairs: Pairs, pattern: Pattern, device: torch.device) -> None:
        self._rows, self._k, self._pattern = matrices[0].shape[0], len(matrices), pattern
        splits = [split_dense_columns(matrix) for matrix in matrices]
        require_memory(
            40 * _count(splits, pairs),
            f"Assembling the Hessian from {self._rows:,} rows",
            "Use fewer rows, fewer terms, or smooths with fewer basis functions.",
            device,
        )
        blocks = [block for a, b in pairs for block in _products(splits[a].narrow, splits[b].narrow, a == b, pattern)]
        self._map = SparseMatrix(blocks[0] if len(blocks) == 1 else sp.vstack(blocks, "csr"))
        self._wide = [
            DenseProduct(product, position * self._rows, pattern, device)
            for position, (a, b) in enumerate(pairs)
            for product in dense_products(splits[a], splits[b], a == b)
        ]
        self._lower = torch.tensor([a * self._k + b for a, b in pairs], device=device)

    def assemble(self, curvature: Tensor) -> Tensor:
        """The entries of Aᵀ W A, from W of shape (rows, k, k)."""
        if self._k > 1:
            curvature = curvature.reshape(self._rows, -1).T.index_select(0, self._lower)
        curvature = curvature.reshape(-1)
        values = self._map.T @ curvature
        for product in self._wide:
            product.add_entries(values, curvature)
        return values

    def covariances(self, selected: Tensor) -> Tensor:
        """A[i] Σ A[i]ᵀ, shape (rows, k, k), from the entries of Σ. Pairs that were left out are zero."""
        counted = selected * self._pattern.multiplicity(selected.device)
        sums = self._map @ counted
        for product in self._wide:
            product.add_sums(sums, counted)
        if self._k == 1:
            return sums.reshape(-1, 1, 1)
        lower = sums.new_zeros(self._k**2, self._rows).index_copy(0, self._lower, sums.reshape(-1, self._rows))
        lower = lower.T.reshape(self._rows, self._k, self._k)
        return (lower + lower.mT) / 2


def _products(first: sp.csr_matrix, second: sp.csr_matrix, same: bool, pattern: Pattern) -> Iterator[sp.csr_matrix]:
    """Blocks of rows of the matrix whose row i holds first[i]ᵀ second[i], symmetrised, by position in the pattern."""
    widths = [int(np.diff(matrix.indptr).max(initial=0)) for matrix in (first, second)]
    left, right = np.tril_indices(widths[0]) if same else np.indices(widths).reshape(2, -1)
    step = max(1, _PRODUCTS_AT_ONCE // max(1, len(left)))
    for start in range(0, max(1, first.shape[0]), step):
        columns_a, values_a = _padded(first[start : start + step], widths[0])
        columns_b, values_b = (columns_a, values_a) if same else _padded(second[start : start + step], widths[1])
        products = values_a[:, left] * values_b[:, right]
        kept = products != 0
        i, j, values = columns_a[:, left][kept], columns_b[:, right][kept], products[kept]
        if not same:
            values[i == j] *= 2
        starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
        yield sp.csr_matrix((values, pattern.locate(i, j), starts), shape=(len(products), pattern.nnz))


def _padded(matrix: sp.csr_matrix, width: int) -> tuple[np.ndarray, np.ndarray]:
    filled = np.arange(width) < np.diff(matrix.indptr)[:, None]
    columns, values = np.zeros(filled.shape, dtype=np.int64), np.zeros(filled.shape)
    columns[filled], values[filled] = matrix.indices, matrix.data
    return columns, values
