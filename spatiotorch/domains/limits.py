"""How large a mesh, a graph or a tree may be, and the likely cause when one is larger."""

import numpy as np

from spatiotorch.conventions import conventions
from spatiotorch.errors import TooLargeError
from spatiotorch.linalg.memory import require_memory

MAX_VERTICES = 500_000
# About the peak memory of a fit of one field, for each vertex of a mesh, cell of a grid or node of a tree.
BYTES_PER_VERTEX = 12_000
BYTES_PER_CELL = 10_000
BYTES_PER_NODE = 2_000
# And for each pair of places that have a neighbour in common, since all such pairs are entries of the precision.
BYTES_PER_PAIR = 150
# A position is stray if it is this many times further from the middle than all but `STRAY_SHARE` of the others.
STRAY_DISTANCE = 10
STRAY_SHARE = 0.02


def require_room(size: float, what: str, advice: str) -> None:
    """Refuse `size` bytes that are not free. A run of the first release was fitted without this estimate."""
    if size > 1e8 and conventions() > 1:
        require_memory(size, what, advice)


def require_vertices(count: float, advice: str) -> None:
    """Refuse a mesh that is about to be made with about `count` vertices, if it is past the limit or the memory."""
    if count > MAX_VERTICES:
        raise TooLargeError(f"The mesh would have about {count:,.0f} vertices; the limit is {MAX_VERTICES:,}. {advice}")
    require_room(count * BYTES_PER_VERTEX, f"A field on a mesh of about {count:,.0f} vertices", advice)


def stray_positions(points: np.ndarray) -> np.ndarray:
    """Whether each point is one of a few that lie far from all the rest, as a 0 for "missing" or a lost sign does."""
    sample = np.unique(points[:: len(points) // 20_000 + 1], axis=0)
    if len(sample) < 20:
        return np.zeros(len(points), dtype=bool)
    middle = np.median(sample, axis=0)
    usual = np.quantile(np.linalg.norm(sample - middle, axis=1), 1 - STRAY_SHARE, method="lower")
    return np.linalg.norm(points - middle, axis=1) > STRAY_DISTANCE * usual
