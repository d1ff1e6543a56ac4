"""Square sparse matrices that need not be symmetric: A[rows[e], cols[e]] = values[..., e], and their products."""

from typing import final

import numpy as np
import torch
from torch import Tensor

from spatiotorch.linalg.immutable import Constant


@final
class Arrays(Constant):
    """Host arrays that are used as tensors on any device."""

    def __init__(self, *arrays: np.ndarray) -> None:
        super().__init__()
        self.arrays = arrays

    def on(self, device: torch.device) -> list[Tensor]:
        return self._cached(device, lambda: [torch.tensor(array, device=device) for array in self.arrays])


@final
class Structure(Constant):
    """The places of a matrix's entries, each listed once."""

    def __init__(self, size: int, rows: np.ndarray, cols: np.ndarray) -> None:
        super().__init__()
        self.size, self.rows, self.cols, self.nnz = size, rows.astype(np.int64), cols.astype(np.int64), len(rows)

    @staticmethod
    def merging(size: int, rows: np.ndarray, cols: np.ndarray) -> tuple["Structure", np.ndarray]:
        """The structure of entries that may repeat, sorted by row and column, and where in it each of them lies."""
        keys, places = np.unique(rows.astype(np.int64) * size + cols, return_inverse=True)
        return Structure(size, *np.divmod(keys, size)), places

    @property
    def T(self) -> "Structure":
        """The transpose, which has the same values in the same order."""
        return Structure(self.size, self.cols, self.rows)


@final
class Product(Constant):
    """The values of A B on `structure`. Leading dimensions of the two sets of values broadcast."""

    def __init__(self, left: Structure, right: Structure) -> None:
        super().__init__()
        order = np.argsort(right.rows, kind="stable")
        starts = np.searchsorted(right.rows[order], np.arange(right.size + 1))
        counts = np.diff(starts)[left.cols]
        from_left = np.repeat(np.arange(left.nnz), counts)
        from_right = order[np.arange(len(from_left)) + (starts[left.cols] - counts.cumsum() + counts)[from_left]]
        self.structure, places = Structure.merging(left.size, left.rows[from_left], right.cols[from_right])
        self._indices = Arrays(from_left, from_right, places)

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        from_left, from_right, places = self._indices.on(left.device)
        terms = take(left, from_left) * take(right, from_right)
        return terms.new_zeros(*terms.shape[:-1], self.structure.nnz).scatter_add(-1, places.expand_as(terms), terms)


def take(values: Tensor, positions: Tensor) -> Tensor:
    """values[..., positions], whose backward pass is several times as fast as that of indexing."""
    return values.gather(-1, positions.expand(*values.shape[:-1], -1))
