"""Fronts in groups, each of which is one batch, wherever the padding costs less than the calls that it saves."""

import numpy as np

from spatiotorch.linalg.compiling import compiled
from spatiotorch.linalg.costs import DEVICE, Costs, cost_of
from spatiotorch.linalg.fronts import Fronts, inverse

MOST_ENTRIES = 6e7  # that the fronts of a group may hold together
GROUP = 5e8  # the cost of one more group's calls, in flops


def group_fronts(fronts: Fronts) -> np.ndarray:
    """Each front's group. Those of a group are at one height in the tree, and are padded to one shape."""
    height, pivots, boundary = fronts.height, fronts.pivots, fronts.boundary
    # Start from classes of nearly equal shape, each cut to the largest size of a group.
    pivot_class, boundary_class = ((8 * np.log(rows + 4)).astype(np.int64) for rows in (pivots, boundary))
    key = (height * 256 + pivot_class) * 256 + boundary_class
    by_class = np.argsort(key, kind="stable")
    key, pivots, boundary = key[by_class], pivots[by_class], boundary[by_class]
    largest = np.exp((pivot_class[by_class] + 1) / 8) + np.exp((boundary_class[by_class] + 1) / 8) - 8
    room = np.maximum(1, MOST_ENTRIES // largest**2)
    opens = (np.arange(len(key)) - np.searchsorted(key, key)) % room == 0
    first = np.flatnonzero(opens)
    count = np.diff(first, append=len(key))
    k, r, joined = np.maximum.reduceat(pivots, first), np.maximum.reduceat(boundary, first), np.arange(len(first))
    _merge_classes(height[by_class][first], count, k, r, GROUP, MOST_ENTRIES, joined, DEVICE)
    while (joined != joined[joined]).any():
        joined = joined[joined]
    group = (np.cumsum(count > 0) - 1)[joined][np.cumsum(opens) - 1]
    return group[inverse(by_class)]


@compiled
def _merge_classes(
    height: np.ndarray,
    count: np.ndarray,
    k: np.ndarray,
    r: np.ndarray,
    overhead: float,
    entries: float,
    joined: np.ndarray,
    costs: Costs,
) -> None:
    # The cheapest unions come first: each pass accepts more padding than the last.
    for halvings in range(6, -2, -1):
        for a in range(len(count)):
            best, least = -1, overhead / (1 << max(halvings, 0))
            for b in range(a + 1, min(a + 200, len(count))):
                if height[b] != height[a] or count[a] == 0:
                    break
                both, most_k, most_r = count[a] + count[b], max(k[a], k[b]), max(r[a], r[b])
                if count[b] > 0 and both * float(most_k + most_r) ** 2 <= entries:
                    apart = count[a] * cost_of(k[a], r[a], costs) + count[b] * cost_of(k[b], r[b], costs)
                    padding = both * cost_of(most_k, most_r, costs) - apart
                    if padding < least:
                        best, least = b, padding
            if best >= 0:
                k[best], r[best] = max(k[a], k[best]), max(r[a], r[best])
                count[best] += count[a]
                count[a], joined[a] = 0, best
