"""The dense columns of a design matrix, such as a species' basis functions, and their share of Aᵀ W A.

A block is a set of columns that are filled in exactly the same rows. Its products with another block, or with the
narrow rest of the matrix, are matrix products over those rows: no product of two entries is stored.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.linalg import Pattern, SparseMatrix

# A block that is narrower, or holds fewer products, is quicker left in the sparse map.
FEWEST_COLUMNS = 8
FEWEST_PRODUCTS = 100_000


@dataclass(frozen=True)
class DenseColumns:
    """`values` is the part of a matrix in these rows and columns."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Split:
    narrow: sp.csr_matrix
    dense: list[DenseColumns]


@dataclass(frozen=True)
class Product:
    """leftᵀ W right over `rows`, which fills every entry of `left_columns` by `right_columns`."""

    rows: np.ndarray
    left: np.ndarray | sp.csr_matrix
    right: np.ndarray
    left_columns: np.ndarray
    right_columns: np.ndarray

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        width = len(self.right_columns)
        return np.repeat(self.left_columns, width), np.tile(self.right_columns, len(self.left_columns))


def split_dense_columns(matrix: sp.csr_matrix) -> Split:
    widths = np.diff(matrix.indptr).astype(np.int64)
    if widths.max(initial=0) < FEWEST_COLUMNS or widths @ widths < FEWEST_PRODUCTS:
        return Split(matrix, [])
    by_column = matrix.tocsc()
    by_column.sort_indices()
    counts = np.diff(by_column.indptr).astype(np.int64)
    alike: dict[bytes, list[int]] = {}
    for column in np.flatnonzero(counts * widths.max() ** 2 >= FEWEST_PRODUCTS).tolist():
        alike.setdefault(by_column.indices[slice(*by_column.indptr[column : column + 2])].tobytes(), []).append(column)
    blocks, is_narrow = [], np.ones(matrix.shape[1], dtype=bool)
    for key, columns in alike.items():
        if len(columns) >= FEWEST_COLUMNS and counts[columns[0]] * len(columns) ** 2 >= FEWEST_PRODUCTS:
            rows = np.frombuffer(key, dtype=by_column.indices.dtype).astype(np.int64)
            values = by_column.data[by_column.indptr[columns] + np.arange(len(rows))[:, None]]
            blocks.append(DenseColumns(rows, np.array(columns), values))
            is_narrow[columns] = False
    kept = is_narrow[matrix.indices]
    starts = np.concatenate([[0], np.cumsum(kept)])[matrix.indptr]
    return Split(sp.csr_matrix((matrix.data[kept], matrix.indices[kept], starts), shape=matrix.shape), blocks)


def dense_products(first: Split, second: Split, same: bool) -> Iterator[Product]:
    """Every part of firstᵀ W second that involves a block; of two mirror images, as `same` has, only one."""
    for position, left in enumerate(first.dense):
        for right in second.dense[: position + 1] if same else second.dense:
            if right is left:
                yield Product(left.rows, left.values, left.values, left.columns, left.columns)
                continue
            rows, i, j = np.intersect1d(left.rows, right.rows, assume_unique=True, return_indices=True)
            if len(rows):
                yield Product(rows, left.values[i], right.values[j], left.columns, right.columns)
    for blocks, narrow in [(first.dense, second.narrow), *([] if same else [(second.dense, first.narrow)])]:
        for block in blocks:
            beside = narrow[block.rows]
            if len(columns := np.unique(beside.indices)):
                yield Product(block.rows, beside[:, columns], block.values, columns, block.columns)


class DenseProduct:
    """A `Product` on a device. Its rows' curvatures begin at `first` in a vector of those of all pairs of inputs."""

    def __init__(self, product: Product, first: int, pattern: Pattern, device: torch.device) -> None:
        i, j = product.entries()
        # A block's product with itself has each entry off the diagonal twice. One of two inputs has a mirror image
        # that is not computed, which doubles the diagonal.
        is_square = product.left is product.right
        shares = np.where(i == j, 2.0, 1.0) / (2 if is_square else 1)
        self._rows, self._positions, self._shares, self._right = (
            torch.as_tensor(array, device=device)
            for array in (product.rows + first, pattern.locate(i, j), shares, product.right)
        )
        self._left: Tensor | SparseMatrix = self._right
        if not is_square:
            is_dense = isinstance(product.left, np.ndarray)
            self._left = torch.as_tensor(product.left, device=device) if is_dense else SparseMatrix(product.left)

    def add_entries(self, values: Tensor, curvature: Tensor) -> None:
        block = self._left.T @ (curvature.index_select(0, self._rows)[:, None] * self._right)
        values.index_add_(0, self._positions, block.reshape(-1) * self._shares)

    def add_sums(self, sums: Tensor, entries: Tensor) -> None:
        """The transpose of `add_entries`."""
        block = (entries.index_select(0, self._positions) * self._shares).reshape(-1, self._right.shape[1])
        sums.index_add_(0, self._rows, ((self._left @ block) * self._right).sum(1))
