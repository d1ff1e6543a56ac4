"""How large a mesh, a graph or a tree may be, and the likely cause when one is larger."""

import warnings

import numpy as np
import pandas as pd

from spatiotorch.conventions import conventions
from spatiotorch.errors import SpatiotorchWarning, TooLargeError
from spatiotorch.linalg.memory import require_memory
from spatiotorch.tables import describe_rows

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


def warn_of_strays(table: pd.DataFrame, points: np.ndarray) -> None:
    """A few points far from all the rest, as a 0 for "missing" or a lost sign makes, stretch a mesh and its range."""
    sample = np.unique(points[:: len(points) // 20_000 + 1], axis=0)
    if len(sample) < 20:
        return
    middle = np.median(sample, axis=0)
    usual = np.quantile(np.linalg.norm(sample - middle, axis=1), 1 - STRAY_SHARE, method="lower")
    if (strays := np.linalg.norm(points - middle, axis=1) > STRAY_DISTANCE * usual).any():
        warnings.warn(
            f"The positions in {describe_rows(table, strays)} lie far from all the others, and the mesh must reach "
            "them. Check them for a lost sign, other units or a code for a missing value.",
            SpatiotorchWarning,
            stacklevel=3,
        )
