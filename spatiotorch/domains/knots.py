"""Choose where a mesh's vertices go among the data. Points and knots are (n, 2)."""

import numpy as np
from scipy.spatial import KDTree

from spatiotorch.domains.coordinates import diagonal
from spatiotorch.errors import InputError


def distinct(points: np.ndarray) -> np.ndarray:
    """The distinct points, shuffled in a way that does not depend on the order in which they came."""
    unique = np.unique(points[:, 0] + 1j * points[:, 1])
    # RandomState's stream is frozen, so a new NumPy gives the same mesh.
    np.random.RandomState(0).shuffle(unique)
    return np.column_stack([unique.real, unique.imag])


def thinned(points: np.ndarray, cutoff: float, limit: int) -> np.ndarray:
    """Each point, in order, that is at least `cutoff` from those kept before it. Stops at `limit` points.

    This is fmesher's rule, so a table keeps the knots that it had in sdmTMB.
    """
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    # Stations of a regular design that are exactly `cutoff` apart all stay, whatever the rounding.
    radius = cutoff * (1 - 1e-9)
    covered, kept = np.zeros(len(points), dtype=bool), []
    for row in range(len(points)):
        if not covered[row]:
            kept.append(row)
            if len(kept) == limit:
                break
            covered[tree.query_ball_point(points[row], radius)] = True
    return points[kept]


def cluster_centres(points: np.ndarray, count: int) -> np.ndarray:
    """K-means centres of distinct, shuffled points, by Lloyd's iteration from an even spread.

    A tree finds the nearest centres; the usual libraries compare all pairs, which is too slow for many knots.
    """
    if count == len(points):
        return points
    sample = points[: max(100_000, 8 * count)]
    radius = diagonal(points) / np.sqrt(count)
    while len(centres := thinned(sample, radius, count)) < count:
        radius *= np.clip(0.97 * np.sqrt(len(centres) / count), 0.25, 0.95)
        if radius < 1e-7 * diagonal(points):
            raise InputError(f"There are only {len(centres):,} distinct positions for {count:,} knots. Ask for fewer.")
    for _ in range(int(np.clip(2_000_000 // len(sample), 5, 100))):
        nearest = KDTree(centres).query(sample)[1]
        members = np.bincount(nearest, minlength=count)
        moves = [np.bincount(nearest, offset, count) for offset in (sample - centres[nearest]).T]
        step = np.column_stack(moves) / members.clip(min=1)[:, None]
        centres = centres + step
        if np.abs(step).max() < 1e-6 * radius:
            break
    return centres
