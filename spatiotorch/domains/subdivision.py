"""Split every triangle of a mesh into factor² triangles of the same shape."""

import numpy as np


def subdivide(vertices: np.ndarray, triangles: np.ndarray, factor: int) -> tuple[np.ndarray, np.ndarray]:
    """The finer mesh's vertices and triangles. Every edge is cut into `factor` equal parts."""
    i, j = np.nonzero(np.add.outer(np.arange(factor + 1), np.arange(factor + 1)) <= factor)
    local = np.zeros((factor + 2, factor + 2), dtype=np.int64)
    local[i, j] = np.arange(len(i))
    upright = np.column_stack([local[i, j], local[i + 1, j], local[i, j + 1]])[i + j < factor]
    inverted = np.column_stack([local[i + 1, j], local[i + 1, j + 1], local[i, j + 1]])[i + j < factor - 1]

    # A new vertex is named by its old vertices and their whole-number weights, alike in every triangle that has it.
    weights = np.column_stack([factor - i - j, i, j])
    names = np.sort(np.where(weights > 0, triangles[:, None] * (factor + 1) + weights, 0), axis=2).reshape(-1, 3)
    distinct, number = np.unique(names, axis=0, return_inverse=True)
    corners, shares = np.divmod(distinct, factor + 1)
    points = (vertices[corners] * (shares / factor)[..., None]).sum(axis=1)
    return points, number.reshape(len(triangles), -1)[:, np.vstack([upright, inverted])].reshape(-1, 3)
