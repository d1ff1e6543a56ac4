import numpy as np
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as draw

from spatiotorch.laplace.likelihood_parts import input_pairs
from spatiotorch.laplace.sparse.dense_columns import split_dense_columns
from spatiotorch.laplace.sparse.hessian_assembly import Assembly, count_products, touched_entries
from spatiotorch.linalg import Pattern

ROWS, SIZE = 1500, 70


def design(rng):
    """Three blocks, of which two overlap in rows, a hole in one column, and scattered entries."""
    matrix = rng.normal(size=(ROWS, SIZE)) * (rng.random((ROWS, SIZE)) < 0.03)
    first = rng.random(ROWS) < 0.5
    for rows, start in ((first, 0), (~first, 16), (rng.random(ROWS) < 0.7, 32)):
        matrix[:, start : start + 16] = rng.normal(size=(ROWS, 16)) * rows[:, None]
    matrix[np.flatnonzero(first)[0], 3] = 0
    return matrix


@settings(max_examples=4, deadline=None, derandomize=True)
@given(draw.integers(0, 1000), draw.integers(1, 2))
def test_wide_rows_are_assembled_as_by_dense_algebra(seed, k):
    rng = np.random.default_rng(seed)
    dense = np.stack([design(rng) for _ in range(k)], axis=1)
    matrices, pairs = [sp.csr_matrix(dense[:, a]) for a in range(k)], input_pairs(k, separable=False)
    assert [len(block.columns) for block in split_dense_columns(matrices[0]).dense] == [15, 16, 16]
    assert count_products(matrices, pairs) < 50 * ROWS * k**2
    pattern = Pattern(SIZE, *touched_entries(matrices, pairs))
    assembly = Assembly(matrices, pairs, pattern, torch.device("cpu"))

    curvature, covariance = rng.normal(size=(ROWS, k, k)), rng.normal(size=(SIZE, SIZE))
    curvature, covariance = curvature + curvature.transpose(0, 2, 1), covariance + covariance.T
    expected = dense.reshape(-1, SIZE).T @ (curvature @ dense).reshape(-1, SIZE)
    np.testing.assert_allclose(pattern.to_dense(assembly.assemble(torch.tensor(curvature))), expected, atol=1e-9)
    by_row = assembly.covariances(torch.tensor(covariance[pattern.rows, pattern.cols]))
    np.testing.assert_allclose(by_row, dense @ covariance @ dense.transpose(0, 2, 1), atol=1e-9)
