"""The tree of dense fronts that an order of elimination gives, and their grouping into batches.

A front eliminates k pivots, which touch r later rows: its boundary. The boundary lies within the parent's front.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spatiotorch.linalg.compiling import compiled
from spatiotorch.linalg.costs import Costs
from spatiotorch.linalg.ordering import index_arrays
from spatiotorch.linalg.subtree_threads import assign_subtrees


@dataclass(frozen=True)
class Elimination:
    """The elimination tree of an order. Children come before their parents, and a root's parent is -1."""

    order: np.ndarray
    parent: np.ndarray
    below: np.ndarray  # the entries under the diagonal in each column of the factor

    @property
    def flops(self) -> float:
        return float(np.square(self.below + 1.0).sum())


@dataclass(frozen=True)
class Fronts:
    """Fronts, children first. Those of a group are at one height in the tree and are padded to one shape."""

    order: np.ndarray  # the rows of the matrix, front by front
    parent: np.ndarray
    pivots: np.ndarray
    boundary: np.ndarray
    group: np.ndarray
    thread: np.ndarray  # the trunk has the number after the last thread's
    threads: int
    cost: float


def eliminate(graph: sp.csr_array, order: np.ndarray) -> Elimination:
    size = len(order)
    starts, neighbours = index_arrays(graph)
    parent, place = np.full(size, -1), np.empty(size, np.int64)
    _elimination_tree(starts, neighbours, order, inverse(order), parent, np.full(size, -1))
    _postorder(parent, place, np.ones(size, np.int64))
    moved = inverse(place)
    order, parent = order[moved], np.append(place, -1)[parent[moved]]
    counts = np.zeros(size, np.int64)
    _column_counts(starts, neighbours, order, inverse(order), parent, counts, np.arange(size), np.full(size, -1))
    return Elimination(order, parent, counts - 1)


def form_fronts(tree: Elimination, costs: Costs, threads: int = 1) -> Fronts:
    """Merge columns into fronts, and fronts into groups, wherever the padding costs less than it saves."""
    size = len(tree.order)
    # A column joins the next for nothing when the two have the same rows below them.
    ends = np.ones(size, bool)
    ends[:-1] = (tree.parent[:-1] != np.arange(1, size)) | (tree.below[:-1] != tree.below[1:] + 1)
    node = np.cumsum(ends) - ends
    parent, pivots, boundary = np.append(node, -1)[tree.parent[ends]], np.bincount(node), tree.below[ends]

    owner, height = np.arange(len(parent)), np.zeros(len(parent), np.int64)
    _merge_children(np.lexsort((-boundary, parent)), parent, pivots, boundary, costs.front, owner, height)
    kept = owner == np.arange(len(owner))
    front = (np.cumsum(kept) - 1)[owner]
    parent, pivots, boundary = np.append(front, -1)[parent[kept]], pivots[kept], boundary[kept]
    thread = assign_subtrees(parent, _costs(pivots, boundary) + costs.front, threads)
    # A group keeps to one thread, and the tops of its branches, whose parents are in the trunk, keep together.
    is_top = (thread < threads) & (np.append(thread, threads)[parent] == threads)
    levels = height.max() + 2
    group, cost = _form_groups(thread * levels + np.where(is_top, levels - 1, height[kept]), pivots, boundary, costs)
    return Fronts(
        tree.order[np.argsort(front[node], kind="stable")], parent, pivots, boundary, group, thread, threads, cost
    )


def _form_groups(
    height: np.ndarray, pivots: np.ndarray, boundary: np.ndarray, costs: Costs
) -> tuple[np.ndarray, float]:
    # Start from classes of nearly equal shape, each cut to the largest size of a group.
    pivot_class, boundary_class = ((8 * np.log(rows + 4)).astype(np.int64) for rows in (pivots, boundary))
    key = (height * 256 + pivot_class) * 256 + boundary_class
    by_class = np.argsort(key, kind="stable")
    key, pivots, boundary = key[by_class], pivots[by_class], boundary[by_class]
    largest = np.exp((pivot_class[by_class] + 1) / 8) + np.exp((boundary_class[by_class] + 1) / 8) - 8
    room = np.maximum(1, costs.entries // largest**2)
    opens = (np.arange(len(key)) - np.searchsorted(key, key)) % room == 0
    first = np.flatnonzero(opens)
    count = np.diff(first, append=len(key))
    k, r, joined = np.maximum.reduceat(pivots, first), np.maximum.reduceat(boundary, first), np.arange(len(first))
    cost = _merge_classes(height[by_class][first], count, k, r, costs.group, costs.entries, joined)
    while (joined != joined[joined]).any():
        joined = joined[joined]
    group = (np.cumsum(count > 0) - 1)[joined][np.cumsum(opens) - 1]
    return group[inverse(by_class)], cost + costs.front * len(key)


def inverse(permutation: np.ndarray) -> np.ndarray:
    result = np.empty_like(permutation)
    result[permutation] = np.arange(len(permutation))
    return result


@compiled
def _cost(pivots: int, boundary: int) -> float:
    """Products, then passes over the front's memory, then the slow Cholesky and triangular inverse of the pivots."""
    k, r = float(pivots), float(boundary)
    return 1.3 * k**3 + 4 * k * r * (k + r) + 50 * (k + r) ** 2 + 150 * k * r + 300 * k * min(k, 64.0)


@compiled
def _costs(pivots: np.ndarray, boundary: np.ndarray) -> np.ndarray:
    return np.array([_cost(pivots[front], boundary[front]) for front in range(len(pivots))])


@compiled
def _elimination_tree(
    starts: np.ndarray, neighbours: np.ndarray, order: np.ndarray, rank: np.ndarray, parent: np.ndarray, top: np.ndarray
) -> None:
    for row in range(len(order)):
        for e in range(starts[order[row]], starts[order[row] + 1]):
            col = rank[neighbours[e]]
            while col < row:
                above = top[col]
                top[col] = row
                if above < 0:
                    parent[col] = above = row
                col = above


@compiled
def _postorder(parent: np.ndarray, place: np.ndarray, span: np.ndarray) -> None:
    for node in range(len(parent)):
        if parent[node] >= 0:
            span[parent[node]] += span[node]
    # From here on, the span of a node already placed is the end of the places still free for its children.
    free = len(parent)
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] < 0:
            place[node] = free - 1
            free -= span[node]
        else:
            place[node] = span[parent[node]] - 1
            span[parent[node]] -= span[node]
        span[node] = place[node]


@compiled
def _column_counts(
    starts: np.ndarray,
    neighbours: np.ndarray,
    order: np.ndarray,
    rank: np.ndarray,
    parent: np.ndarray,
    counts: np.ndarray,
    top: np.ndarray,
    previous: np.ndarray,
) -> None:
    """A row of the factor is a union of paths up the tree: add 1 where each starts, and -1 where two meet."""
    for col in range(len(order)):
        if previous[col] < 0:
            counts[col] += 1
        for e in range(starts[order[col]], starts[order[col] + 1]):
            row = rank[neighbours[e]]
            if row > col:
                counts[col] += 1
                meeting = previous[row]
                if meeting >= 0:
                    while top[meeting] != meeting:
                        top[meeting] = top[top[meeting]]
                        meeting = top[meeting]
                    counts[meeting] -= 1
                previous[row] = col
        if parent[col] >= 0:
            top[col] = parent[col]
            counts[parent[col]] += counts[col] - 1


@compiled
def _merge_children(
    by_parent: np.ndarray,
    parent: np.ndarray,
    pivots: np.ndarray,
    boundary: np.ndarray,
    overhead: float,
    owner: np.ndarray,
    height: np.ndarray,
) -> None:
    for child in by_parent:
        node = parent[child]
        if node >= 0:
            apart = _cost(pivots[child], boundary[child]) + _cost(pivots[node], boundary[node]) + overhead
            merge = _cost(pivots[child] + pivots[node], boundary[node]) <= apart
            if merge:
                pivots[node] += pivots[child]
                owner[child] = node
            height[node] = max(height[node], height[child] + 1 - merge)
    for node in range(len(owner) - 1, -1, -1):
        owner[node] = owner[owner[node]]


@compiled
def _merge_classes(
    height: np.ndarray,
    count: np.ndarray,
    k: np.ndarray,
    r: np.ndarray,
    overhead: float,
    entries: float,
    joined: np.ndarray,
) -> float:
    # The cheapest unions come first: each pass accepts more padding than the last.
    for halvings in range(6, -2, -1):
        for a in range(len(count)):
            best, least = -1, overhead / (1 << max(halvings, 0))
            for b in range(a + 1, min(a + 200, len(count))):
                if height[b] != height[a] or count[a] == 0:
                    break
                both, most_k, most_r = count[a] + count[b], max(k[a], k[b]), max(r[a], r[b])
                if count[b] > 0 and both * float(most_k + most_r) ** 2 <= entries:
                    padding = both * _cost(most_k, most_r) - count[a] * _cost(k[a], r[a]) - count[b] * _cost(k[b], r[b])
                    if padding < least:
                        best, least = b, padding
            if best >= 0:
                k[best], r[best] = max(k[a], k[best]), max(r[a], r[best])
                count[best] += count[a]
                count[a], joined[a] = 0, best
    total = 0.0
    for a in range(len(count)):
        if count[a] > 0:
            total += overhead + count[a] * _cost(k[a], r[a])
    return total
