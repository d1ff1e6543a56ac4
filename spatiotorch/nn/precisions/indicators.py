"""Projection matrices that pick latent values by level, and their row-by-row products."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spatiotorch.tables import Levels


def indicator(positions: np.ndarray, size: int) -> sp.csr_matrix:
    """The matrix whose row i has a single 1, in column positions[i]."""
    rows = len(positions)
    return sp.csr_matrix((np.ones(rows), positions, np.arange(rows + 1)), shape=(rows, size))


def row_kronecker(outer: sp.csr_matrix, inner: sp.csr_matrix) -> sp.csr_matrix:
    """The matrix whose row i is outer[i] ⊗ inner[i]."""
    outer_counts, inner_counts = np.diff(outer.indptr), np.diff(inner.indptr)
    counts = outer_counts.astype(np.int64) * inner_counts
    starts = np.concatenate([[0], np.cumsum(counts)])
    row = np.repeat(np.arange(len(counts)), counts)
    a, b = np.divmod(np.arange(starts[-1]) - starts[row], inner_counts[row])
    a, b = a + outer.indptr[row], b + inner.indptr[row]
    columns = outer.indices[a].astype(np.int64) * inner.shape[1] + inner.indices[b]
    shape = (outer.shape[0], outer.shape[1] * inner.shape[1])
    return sp.csr_matrix((outer.data[a] * inner.data[b], columns, starts), shape=shape)


def level_indicator(levels: Levels, without: Sequence[object], table: pd.DataFrame) -> sp.csr_matrix:
    """As `indicator`, of each row's level. The row of a level that is among those `without` a value is empty."""
    kept = np.flatnonzero(~rows_at(table, levels.name, without))
    if len(kept) == len(table):
        return indicator(levels.codes(table), len(levels))
    return sp.csr_matrix((np.ones(len(kept)), (kept, levels.codes(table.iloc[kept]))), shape=(len(table), len(levels)))


def rows_at(table: pd.DataFrame, name: str, levels: Sequence[object]) -> np.ndarray:
    if not len(levels):
        return np.zeros(len(table), dtype=bool)
    return Levels(pd.DataFrame({name: pd.Series(levels, dtype=object)}), name).codes(table, unknown="allow") >= 0
