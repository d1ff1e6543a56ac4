"""Projection matrices that pick latent values by level, and their row-by-row products."""

import numpy as np
import scipy.sparse as sp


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
