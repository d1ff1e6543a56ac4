"""Seeded positive definite matrices of the shapes that models give."""

import numpy as np
import scipy.sparse as sp
import torch

from spatiotorch.linalg import Pattern


def on_pattern(matrix):
    lower = sp.tril(matrix).tocoo()
    pattern = Pattern(matrix.shape[0], lower.row, lower.col)
    values = np.zeros(pattern.nnz)
    values[pattern.locate(lower.row, lower.col)] = lower.data
    return pattern, torch.from_numpy(values)


def noise(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def weighted(size, rows, cols, seed=0):
    """Random weights on these edges, under a diagonal that outweighs them."""
    edges = sp.csr_array((noise(len(rows), seed=seed).numpy(), (rows, cols)), shape=(size, size))
    edges = edges + edges.T
    return edges + sp.diags_array(abs(edges).sum(1) + 0.1) if size else edges


def scattered(size, edges, seed=0):
    return weighted(size, *np.random.default_rng(seed).integers(0, max(size, 1), (2, edges if size else 0)), seed)


def chain(size):
    return weighted(size, np.arange(1, size), np.arange(size - 1))


def tree(size):
    return weighted(size, np.arange(1, size), np.random.default_rng(0).integers(0, np.arange(1, size)))


def field(side, kappa=0.5):
    """The Matérn precision on a square lattice, whose eigenvalues are known."""
    line = sp.diags_array([-1.0, np.r_[1, np.full(side - 2, 2.0), 1], -1.0], offsets=[-1, 0, 1], shape=(side, side))
    operator = sp.kronsum(line, line) + kappa**2 * sp.eye_array(side**2)
    return sp.csr_array(operator @ operator)


def survey(side, years):
    """A spatial field, independent years and an intercept, joined by observations."""
    vertices = side**2
    seen = sp.hstack(
        [sp.vstack([sp.eye_array(vertices)] * years), sp.eye_array(vertices * years), np.ones((vertices * years, 1))]
    )
    return sp.block_diag([field(side)] * (years + 1) + [np.eye(1)]) + seen.T @ seen
