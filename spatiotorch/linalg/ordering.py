"""Orders of elimination that keep a Cholesky factor sparse. `order[i]` is the row eliminated i-th."""

from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp

from spatiotorch.linalg.compiling import compiled
from spatiotorch.linalg.pattern import Pattern


def adjacency(pattern: Pattern) -> sp.csr_array:
    """The graph of the pattern, in both directions and without the diagonal."""
    below = pattern.rows != pattern.cols
    starts = np.concatenate([[0], pattern.diagonal - np.arange(pattern.size)])
    lower = sp.csr_array((np.ones(starts[-1], np.int8), pattern.cols[below], starts), shape=(pattern.size,) * 2)
    return lower + lower.T


def index_arrays(graph: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """A graph's row starts and neighbours, always of one type so that each loop is compiled once."""
    return graph.indptr.astype(np.int64, copy=False), graph.indices.astype(np.int64, copy=False)


def dense_rows(graph: sp.csr_array) -> np.ndarray:
    """Which rows, such as those of coefficients, touch so many others that they belong last."""
    degree = np.diff(graph.indptr)
    root = np.sqrt(len(degree))
    # A few outliers cost little at the end. Many of them are a field of their own, and need ordering like the rest.
    outliers = degree > max(16, 10 * min(root, degree.mean()))
    return outliers if outliers.sum() <= 2 * root else degree > 10 * root


def has_metis() -> bool:
    return find_spec("pymetis") is not None


def nested_dissection(graph: sp.csr_array, imbalance: int) -> np.ndarray:
    """METIS's order, the best for large meshes. The halves of a cut may differ by `imbalance` thousandths."""
    import pymetis

    options = pymetis.Options(ufactor=imbalance, niter=3)
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(*index_arrays(graph)), options=options)
    return np.asarray(order, dtype=np.int64)


def minimum_fill(graph: sp.csr_array) -> np.ndarray:
    """A greedy order, quick to find and good for trees, independent years and small meshes.

    It is the approximate minimum degree method, with rows scored by an estimate of their fill in place of their degree.
    """
    size = graph.shape[0]
    starts, neighbours = index_arrays(graph)
    lists = np.concatenate([neighbours, np.empty(len(neighbours) + 2 * size, np.int64)])
    step, leader = np.full(size, -1), np.arange(size)
    _eliminate(starts[:-1].copy(), np.diff(starts), lists, len(neighbours), step, leader, np.full((11, size + 1), -1))
    while (leader != leader[leader]).any():
        leader = leader[leader]
    return np.argsort(step[leader], kind="stable")


@compiled
def _eliminate(
    start: np.ndarray,
    length: np.ndarray,
    lists: np.ndarray,
    used: int,
    step: np.ndarray,
    leader: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Give each row either the `step` at which it is eliminated, or a `leader` that it is eliminated with.

    An eliminated row becomes a clique of its neighbours. The list of a remaining row holds its cliques and then its
    plain neighbours; that of a clique holds its members. `weight` counts the rows that a remaining row stands for,
    and is 0 for all others. `degree` is a row's bound on its neighbours, and a clique's total weight.
    """
    size = len(start)
    weight, degree, cliques, seen, outside = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    head, after, before, bucket, chain = scratch[5], scratch[6], scratch[7], scratch[8], scratch[9]
    score = scratch[10]
    for row in range(size):
        weight[row], degree[row], score[row], cliques[row] = 1, length[row], length[row], 0
        _enqueue(head, after, before, row, score[row])
    remaining, lowest, stamp = size, 0, 0
    while remaining > 0:
        while head[lowest] < 0:
            lowest += 1
        pivot = head[lowest]
        _dequeue(head, after, before, pivot, lowest)
        if used + size > len(lists):
            used = _compact(start, length, lists)
        stamp += 1
        step[pivot] = now = stamp
        remaining -= weight[pivot]
        weight[pivot] = 0

        # The new clique is the union of the pivot's cliques, which it replaces, and its plain neighbours.
        first, total = used, 0
        for a in range(cliques[pivot] + 1):
            if a < cliques[pivot]:
                clique = lists[start[pivot] + a]
                low, high = start[clique], start[clique] + length[clique]
                length[clique] = 0
            else:
                low, high = start[pivot] + a, start[pivot] + length[pivot]
            for e in range(low, high):
                row = lists[e]
                if weight[row] > 0 and seen[row] != now:
                    seen[row] = now
                    lists[used] = row
                    used += 1
                    total += weight[row]
                    _dequeue(head, after, before, row, score[row])

        # The weight of each older clique that lies outside the new one.
        for member in range(first, used):
            row = lists[member]
            for e in range(start[row], start[row] + cliques[row]):
                clique = lists[e]
                if seen[clique] != now:
                    seen[clique], outside[clique] = now, degree[clique]
                outside[clique] -= weight[row]

        # Prune each member's list of what the new clique covers, and hash what is left.
        for member in range(first, used):
            row = lists[member]
            low = end = start[row]
            external = checksum = 0
            for e in range(low, low + cliques[row]):
                clique = lists[e]
                if length[clique] > 0 and outside[clique] > 0:
                    lists[end] = clique
                    end += 1
                    external += outside[clique]
                    checksum += clique
                else:
                    length[clique] = 0
            middle = end
            for e in range(low + cliques[row], low + length[row]):
                other = lists[e]
                if weight[other] > 0 and seen[other] != now:
                    lists[end] = other
                    end += 1
                    external += weight[other]
                    checksum += other
            if external == 0:
                total -= weight[row]
                remaining -= weight[row]
                leader[row], weight[row], length[row] = pivot, 0, 0
                continue
            lists[end] = lists[middle]
            lists[middle] = pivot
            cliques[row], length[row] = middle - low + 1, end - low + 1
            degree[row] = min(degree[row], external)
            outside[row] = checksum % size
            chain[row] = bucket[outside[row]]
            bucket[outside[row]] = row

        # Members with equal lists become one row.
        for member in range(first, used):
            if weight[lists[member]] == 0:
                continue
            row = bucket[outside[lists[member]]]
            bucket[outside[lists[member]]] = -1
            while row >= 0 and chain[row] >= 0:
                stamp += 1
                for e in range(start[row], start[row] + length[row]):
                    seen[lists[e]] = stamp
                other = chain[row]
                while other >= 0 and weight[row] > 0:
                    same = weight[other] > 0 and length[other] == length[row]
                    for e in range(start[other], start[other] + length[other]):
                        same = same and seen[lists[e]] == stamp
                    if same:
                        weight[row] += weight[other]
                        leader[other], weight[other], length[other] = row, 0, 0
                    other = chain[other]
                row = chain[row]

        end = first
        for member in range(first, used):
            row = lists[member]
            if weight[row] > 0:
                lists[end] = row
                end += 1
                degree[row] = min(degree[row] + total, remaining) - weight[row]
                # The root of the new entries that eliminating this row would make, outside the clique just formed.
                score[row] = int(np.sqrt(degree[row] ** 2 - (total - weight[row]) ** 2))
                _enqueue(head, after, before, row, score[row])
                lowest = min(lowest, score[row])
        start[pivot], length[pivot], degree[pivot], used = first, end - first, total, end


@compiled
def _enqueue(head: np.ndarray, after: np.ndarray, before: np.ndarray, row: int, degree: int) -> None:
    # The last slot of each array is spare, and takes the writes to "no row", -1.
    after[row], before[row] = head[degree], -1
    before[head[degree]] = row
    head[degree] = row


@compiled
def _dequeue(head: np.ndarray, after: np.ndarray, before: np.ndarray, row: int, degree: int) -> None:
    before[after[row]] = before[row]
    after[before[row]] = after[row]
    if before[row] < 0:
        head[degree] = after[row]


@compiled
def _compact(start: np.ndarray, length: np.ndarray, lists: np.ndarray) -> int:
    """Close the gaps between lists. Together they never outgrow the graph, so there is room again."""
    old, used = lists.copy(), 0
    for row in range(len(start)):
        for e in range(length[row]):
            lists[used + e] = old[start[row] + e]
        start[row] = used
        used += length[row]
    return used
