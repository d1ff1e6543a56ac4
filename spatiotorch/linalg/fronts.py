"""The tree of dense fronts that an order of elimination gives.

A front eliminates k pivots, which touch r later rows: its boundary. The boundary lies within the parent's front.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spatiotorch.linalg.compiling import compiled
from spatiotorch.linalg.costs import Costs, cost_of
from spatiotorch.linalg.ordering import index_arrays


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
    """Fronts in postorder: each follows its descendants, which lie together."""

    order: np.ndarray  # the rows of the matrix, front by front
    parent: np.ndarray
    pivots: np.ndarray
    boundary: np.ndarray
    height: np.ndarray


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


def form_fronts(tree: Elimination, costs: Costs) -> Fronts:
    """Merge columns into fronts wherever the added zeros cost less than it saves."""
    size = len(tree.order)
    # A column joins the next for nothing when the two have the same rows below them.
    ends = np.ones(size, bool)
    ends[:-1] = (tree.parent[:-1] != np.arange(1, size)) | (tree.below[:-1] != tree.below[1:] + 1)
    node = np.cumsum(ends) - ends
    parent, pivots, boundary = np.append(node, -1)[tree.parent[ends]], np.bincount(node), tree.below[ends]

    owner, height = np.arange(len(parent)), np.zeros(len(parent), np.int64)
    _merge_children(np.lexsort((-boundary, parent)), parent, pivots, boundary, costs, owner, height)
    kept = owner == np.arange(len(owner))
    front = (np.cumsum(kept) - 1)[owner]
    parent, pivots, boundary = np.append(front, -1)[parent[kept]], pivots[kept], boundary[kept]
    return Fronts(tree.order[np.argsort(front[node], kind="stable")], parent, pivots, boundary, height[kept])


def front_costs(fronts: Fronts, costs: Costs) -> np.ndarray:
    return cost_of.py_func(fronts.pivots, fronts.boundary, costs) + costs.front


def inverse(permutation: np.ndarray) -> np.ndarray:
    result = np.empty_like(permutation)
    result[permutation] = np.arange(len(permutation))
    return result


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
    costs: Costs,
    owner: np.ndarray,
    height: np.ndarray,
) -> None:
    for child in by_parent:
        node = parent[child]
        if node >= 0:
            apart = cost_of(pivots[child], boundary[child], costs) + cost_of(pivots[node], boundary[node], costs)
            merge = cost_of(pivots[child] + pivots[node], boundary[node], costs) <= apart + costs.front
            if merge:
                pivots[node] += pivots[child]
                owner[child] = node
            height[node] = max(height[node], height[child] + 1 - merge)
    for node in range(len(owner) - 1, -1, -1):
        owner[node] = owner[owner[node]]
