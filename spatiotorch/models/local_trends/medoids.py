"""Partitioning around medoids, and silhouette widths (Kaufman and Rousseeuw 1990), for points (n, dimensions).

The medoids are the k points that minimise the total distance from each point to its nearest one. With d1 and d2 a
point's distances to its two nearest medoids and d its distance to a candidate, swapping that candidate for medoid m
changes the total by

    Σ over all points of min(d - d1, 0)  +  Σ over the points of m of (clip(d, d1, d2) - d1),

so one pass over the distances prices every swap.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

# Swaps are searched among at most this many points. With more, a sample starts medoids that all points then refine.
MOST_SWAPPED = 1200
# Silhouettes are averaged over as many points as this many distances allow: all, up to about 14,000.
MOST_DISTANCES = 200_000_000
_NEIGHBOURS = 60
_DISTANCES_AT_ONCE = 2_000_000


def partitions(points: np.ndarray, most: int) -> list[np.ndarray]:
    """The medoids, as row numbers, for k = 1 up to `most` or the number of distinct points. Row order has no say."""
    order = np.lexsort(points.T)
    if len(order) > MOST_SWAPPED:
        # Evenly through the sorted points, with a random place in each stretch, as a grid's rows repeat regularly.
        places = np.arange(MOST_SWAPPED) + np.random.default_rng(0).uniform(size=MOST_SWAPPED)
        sample = order[np.unique((places * len(order) / MOST_SWAPPED).astype(np.int64))]
    else:
        sample = order
    distances = cdist(points[sample], points[sample])
    nearest, found = np.full(len(sample), np.inf), []
    built: list[int] = []
    while len(built) < most and nearest.any():
        built.append(int(np.minimum(distances, nearest).sum(1).argmin()))
        nearest = np.minimum(nearest, distances[built[-1]])
        medoids = sample[_swapped(distances, built)]
        found.append(medoids if len(sample) == len(order) else _refined(points, medoids))
    return found


def nearest_medoid(points: np.ndarray, medoids: np.ndarray) -> np.ndarray:
    return cdist(points, points[medoids]).argmin(1)


def silhouettes(points: np.ndarray, labellings: Sequence[np.ndarray]) -> np.ndarray:
    """The mean silhouette width of each labelling into two or more clusters, numbered from zero."""
    n = len(points)
    members = [labels[:, None] == np.arange(labels.max() + 1) for labels in labellings]
    stacked, sizes = np.hstack(members).astype(float), [member.sum(0) for member in members]
    judged = np.lexsort(points.T)[np.random.default_rng(0).permutation(n)[: max(1000, MOST_DISTANCES // n)]]
    parts = np.array_split(judged, 1 + len(judged) * n // _DISTANCES_AT_ONCE)
    sums = np.concatenate([cdist(points[part], points) @ stacked for part in parts])
    widths = []
    for labels, size, own in zip(labellings, sizes, np.hsplit(sums, np.cumsum(list(map(len, sizes)))), strict=False):
        rows, cluster = np.arange(len(judged)), labels[judged]
        within = own[rows, cluster] / np.maximum(size[cluster] - 1, 1)
        others = own / size
        others[rows, cluster] = np.inf
        between = others.min(1)
        widths.append(np.where(size[cluster] > 1, (between - within) / np.maximum(within, between), 0).mean())
    return np.array(widths)


def _swapped(distances: np.ndarray, start: Sequence[int]) -> np.ndarray:
    """Make the best swap of a medoid for another point until none lowers the total."""
    medoids = np.array(start)
    while len(medoids) > 1:
        to_medoids = distances[medoids]
        first, second = np.partition(to_medoids, 1, axis=0)[:2]
        members = (to_medoids.argmin(0)[:, None] == np.arange(len(medoids))).astype(float)
        totals = np.minimum(distances, first).sum(1)[:, None] + distances.clip(first, second) @ members
        totals -= first @ members
        candidate, leaving = np.unravel_index(totals.argmin(), totals.shape)
        if totals[candidate, leaving] >= first.sum() * (1 - 1e-12):
            break
        medoids[leaving] = candidate
    return medoids


def _refined(points: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Move each medoid to the most central of the points near it, and assign the points again, until none moves."""
    medoids, moved = start.copy(), True
    while moved:
        to_medoids = cdist(points, points[medoids])
        labels, moved = to_medoids.argmin(1), False
        for cluster in range(len(medoids)):
            rows = np.flatnonzero(labels == cluster)
            near = rows[np.argsort(to_medoids[rows, cluster], kind="stable")[:_NEIGHBOURS]]
            totals = cdist(points[near], points[rows]).sum(1)
            if totals.min() < totals[0] * (1 - 1e-12):
                medoids[cluster], moved = near[totals.argmin()], True
    return medoids
