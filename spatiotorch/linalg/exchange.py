"""Moving the boundary block of each front in a group to and from its parent's front.

Any device can do this by indexing. On the CPU a compiled loop does the same without building the indices.
"""

import numpy as np
from torch import Tensor

from spatiotorch.linalg.compiling import compiled
from spatiotorch.linalg.plan import Group


def add_to_parents(workspace: Tensor, group: Group, block: Tensor) -> None:
    """Add the Schur complements to the parents. Only upper triangles have a meaning."""
    if workspace.is_cpu:
        _add_upper(workspace.numpy(), *_arguments(group))
    else:
        workspace.index_add_(0, _places(group), block[:, group.pivots :, group.pivots :].clone().reshape(-1))


def take_from_parents(workspace: Tensor, group: Group, block: Tensor) -> None:
    """Copy the inverse on the boundary from the parents, both triangles."""
    if workspace.is_cpu:
        _take(workspace.numpy(), *_arguments(group))
    else:
        corner = block[:, group.pivots :, group.pivots :]
        corner.copy_(workspace.index_select(0, _places(group)).view(corner.shape))


def _places(group: Group) -> Tensor:
    return (group.parent_rows[:, :, None] + group.parent_cols[:, None, :]).view(-1)


def _arguments(group: Group) -> tuple[int, int, np.ndarray, np.ndarray, np.ndarray]:
    return group.block.start, group.pivots, group.parent_rows.numpy(), group.parent_cols.numpy(), group.lengths.numpy()


# Unsigned indices spare numba's test for negative ones.
@compiled
def _add_upper(work: np.ndarray, offset: int, k: int, rows: np.ndarray, cols: np.ndarray, lengths: np.ndarray) -> None:
    m = k + rows.shape[1]
    for front in range(len(rows)):
        for i in range(lengths[front]):
            own, target = offset + (front * m + k + i) * m + k, rows[front, i]
            for j in range(i, lengths[front]):
                work[np.uint64(target + cols[front, j])] += work[np.uint64(own + j)]


@compiled
def _take(work: np.ndarray, offset: int, k: int, rows: np.ndarray, cols: np.ndarray, lengths: np.ndarray) -> None:
    m = k + rows.shape[1]
    for front in range(len(rows)):
        for i in range(m - k):
            own, source = offset + (front * m + k + i) * m + k, rows[front, i]
            length = lengths[front] if i < lengths[front] else 0
            for j in range(length):
                work[np.uint64(own + j)] = work[np.uint64(source + cols[front, j])]
            for j in range(length, m - k):
                work[np.uint64(own + j)] = 0.0
