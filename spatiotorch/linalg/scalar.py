"""H = L D Lᵀ entry by entry, in compiled loops on the CPU.

A phylogeny or a time series has thousands of fronts of two or three rows, on which a dense call costs a hundred times
its arithmetic. Column j of the factor is stored as D[j] and then the entries of L below it. Eliminating it changes one
entry for each pair of its rows, and the selected inverse reads those same entries, so their places are found once.
"""

from typing import final

import numba
import numpy as np
import torch
from torch import Tensor

from spatiotorch.errors import NotPositiveDefiniteError
from spatiotorch.linalg.fronts import Elimination, inverse
from spatiotorch.linalg.pattern import Pattern


@final
class ScalarPlan:
    """The structure of the factor for one order of elimination."""

    def __init__(self, pattern: Pattern, tree: Elimination) -> None:
        self.size, self._order, self._rank = pattern.size, tree.order, inverse(tree.order)
        ends = self._rank[pattern.rows], self._rank[pattern.cols]
        rows, cols = np.maximum(*ends), np.minimum(*ends)
        self._starts = np.append(0, np.cumsum(tree.below + 1))
        self._rows = np.empty(self._starts[-1], np.int64)
        self._positions = np.empty(pattern.nnz, np.int64)
        _fill(rows, cols, np.argsort(rows, kind="stable"), tree.parent, self._starts, self._rows, self._positions)
        self._pairs = np.empty((tree.below * (tree.below - 1) // 2).sum(), np.uint32)
        _find_pairs(self._starts, self._rows, self._pairs)

    def factorize(self, values: Tensor) -> tuple[np.ndarray, Tensor]:
        """The stored factor and log det H."""
        stored = np.zeros(len(self._rows))
        stored[self._positions] = values.numpy(force=True)
        if not _eliminate(self._starts, self._rows, self._pairs, stored):
            raise NotPositiveDefiniteError("The matrix is not positive definite, or has entries that are not finite.")
        return stored, values.new_tensor(np.log(stored[self._starts[:-1]]).sum())

    def substitute(self, stored: np.ndarray, b: Tensor, forward: bool) -> Tensor:
        """H⁻¹ b or, without the `forward` pass, L⁻ᵀ D^(-1/2) b."""
        x = b.numpy(force=True).reshape(self.size, -1).take(self._order, axis=0)
        _substitute(self._starts, self._rows, stored, x, forward)
        return torch.from_numpy(x.take(self._rank, axis=0)).view(b.shape)

    def selected_inverse(self, stored: np.ndarray) -> Tensor:
        entries = np.zeros_like(stored)
        _invert(self._starts, self._rows, self._pairs, stored, entries)
        return torch.from_numpy(entries[self._positions])


def scalar_memory(pattern: Pattern, tree: Elimination) -> int:
    """The peak bytes of a plan, a factor and its selected inverse."""
    return int(2 * tree.flops + 24 * (tree.below + 1).sum() + 48 * pattern.nnz)


@numba.njit(cache=True)
def _fill(
    rows: np.ndarray,
    cols: np.ndarray,
    by_row: np.ndarray,
    parent: np.ndarray,
    starts: np.ndarray,
    stored_rows: np.ndarray,
    positions: np.ndarray,
) -> None:
    """A row of the factor has an entry in each column on the way up the tree from those of the matrix's row."""
    last = starts[:-1].copy()
    for j in range(len(last)):
        stored_rows[last[j]] = j
    for e in by_row:
        row, col = rows[e], cols[e]
        while stored_rows[last[col]] != row:
            last[col] += 1
            stored_rows[last[col]] = row
            col = parent[col]
        positions[e] = last[cols[e]]


@numba.njit(cache=True)
def _find_pairs(starts: np.ndarray, rows: np.ndarray, pairs: np.ndarray) -> None:
    pair = 0
    for j in range(len(starts) - 1):
        for a in range(starts[j] + 1, starts[j + 1]):
            place = starts[rows[a]]
            for b in range(a + 1, starts[j + 1]):
                while rows[place] != rows[b]:
                    place += 1
                pairs[pair] = place
                pair += 1


# Unsigned indices spare numba's test for negative ones.
@numba.njit(cache=True)
def _eliminate(starts: np.ndarray, rows: np.ndarray, pairs: np.ndarray, stored: np.ndarray) -> bool:
    pair = 0
    for j in range(len(starts) - 1):
        pivot, stop = stored[starts[j]], starts[j + 1]
        if not 0 < pivot < np.inf:
            return False
        for a in range(starts[j] + 1, stop):
            ratio = stored[a] / pivot
            stored[starts[rows[a]]] -= ratio * stored[a]
            stored[a] = ratio
            for b in range(np.uint64(a + 1), np.uint64(stop)):
                stored[pairs[np.uint64(pair)]] -= ratio * stored[b]
                pair += 1
    return True


@numba.njit(cache=True)
def _substitute(starts: np.ndarray, rows: np.ndarray, stored: np.ndarray, x: np.ndarray, forward: bool) -> None:
    size, width = x.shape
    for j in range(size if forward else 0):
        for a in range(np.uint64(starts[j] + 1), np.uint64(starts[j + 1])):
            row, ratio = np.uint64(rows[a]), stored[a]
            for k in range(width):
                x[row, k] -= ratio * x[j, k]
    for j in range(size - 1, -1, -1):
        scale = 1 / stored[starts[j]] if forward else 1 / np.sqrt(stored[starts[j]])
        for k in range(width):
            x[j, k] *= scale
        for a in range(np.uint64(starts[j] + 1), np.uint64(starts[j + 1])):
            row, ratio = np.uint64(rows[a]), stored[a]
            for k in range(width):
                x[np.uint64(j), k] -= ratio * x[row, k]


@numba.njit(cache=True)
def _invert(starts: np.ndarray, rows: np.ndarray, pairs: np.ndarray, stored: np.ndarray, entries: np.ndarray) -> None:
    """Σ[R, j] = -Σ[R, R] L[R, j] over the column's rows R, and Σ[j, j] = 1 / D[j] - L[R, j]ᵀ Σ[R, j]."""
    first_pair = len(pairs)
    for j in range(len(starts) - 2, -1, -1):
        start, stop = starts[j], starts[j + 1]
        first_pair -= (stop - start - 1) * (stop - start - 2) // 2
        pair, diagonal = first_pair, 1 / stored[start]
        for a in range(start + 1, stop):
            ratio = stored[a]
            total = entries[a] - ratio * entries[starts[rows[a]]]
            for b in range(np.uint64(a + 1), np.uint64(stop)):
                between = entries[pairs[np.uint64(pair)]]
                total -= between * stored[b]
                entries[b] -= between * ratio
                pair += 1
            entries[a] = total
            diagonal -= ratio * total
        entries[start] = diagonal
