"""The rows of each front, and where the entries of the matrix and the updates of its children go in it."""

from typing import NamedTuple

import numpy as np

from spatiotorch.linalg.compiling import compiled
from spatiotorch.linalg.fronts import Fronts, inverse
from spatiotorch.linalg.ordering import adjacency, index_arrays
from spatiotorch.linalg.pattern import Pattern


class FrontIndices(NamedTuple):
    boundary: np.ndarray  # each boundary row's rank in the order; -1 for padding
    in_parent: np.ndarray  # its position in the parent's front; 0 for padding
    first_entry: np.ndarray  # where the entries of each front of `sequence` start
    sources: np.ndarray  # the entries; a padded pivot is one more, which reads a 1 placed after the values
    targets: np.ndarray  # their places in the upper triangles of the fronts
    positions: np.ndarray  # where each entry of the pattern is in `sources`


def front_indices(
    pattern: Pattern,
    fronts: Fronts,
    padded: np.ndarray,
    rows: np.ndarray,
    corner: np.ndarray,
    boundary_start: np.ndarray,
    sequence: np.ndarray,
) -> FrontIndices:
    """For fronts with so many `padded` pivots and `rows`, which start at `corner` of a workspace.

    `boundary_start` has each front's place among the boundaries, and then their whole length.
    """
    count, rank, first_pivot = len(padded), inverse(fronts.order), starts_of(fronts.pivots)
    boundary, in_parent = np.full(boundary_start[-1], -1), np.zeros(boundary_start[-1], np.int64)
    front_of = np.repeat(np.arange(count), fronts.pivots)
    _fill_boundaries(
        *index_arrays(adjacency(pattern)), fronts.order, rank, front_of, fronts.parent, first_pivot, padded,
        boundary_start, boundary, in_parent, np.zeros(count, np.int64), np.full(count, -1),
    )  # fmt: skip
    entries = np.bincount(front_of[np.minimum(rank[pattern.rows], rank[pattern.cols])])
    first_entry = starts_of((entries + padded - fronts.pivots)[sequence])
    sources, targets = np.full(first_entry[-1], pattern.nnz), np.empty(first_entry[-1], np.int64)
    positions = np.empty(pattern.nnz, np.int64)
    _place_entries(
        pattern.rows, pattern.cols, rank, front_of, first_pivot, padded, rows, corner, boundary_start,
        fronts.boundary, boundary, first_entry[inverse(sequence)], sources, targets, positions,
    )  # fmt: skip
    return FrontIndices(boundary, in_parent, first_entry, sources, targets, positions)


def starts_of(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths)])


@compiled
def _fill_boundaries(
    starts: np.ndarray,
    neighbours: np.ndarray,
    order: np.ndarray,
    rank: np.ndarray,
    front_of: np.ndarray,
    parent: np.ndarray,
    first_pivot: np.ndarray,
    padded: np.ndarray,
    boundary_start: np.ndarray,
    boundary: np.ndarray,
    in_parent: np.ndarray,
    filled: np.ndarray,
    latest: np.ndarray,
) -> None:
    """A row is on the boundary of every front on the way from an earlier neighbour's front up to its own."""
    for row in range(len(order)):
        own = front_of[row]
        for e in range(starts[order[row]], starts[order[row] + 1]):
            front = front_of[rank[neighbours[e]]]
            while front < own and latest[front] != row:
                place, above = boundary_start[front] + filled[front], parent[front]
                boundary[place], latest[front] = row, row
                filled[front] += 1
                if above == own:
                    in_parent[place] = row - first_pivot[own]
                else:
                    in_parent[place] = padded[above] + filled[above] - (latest[above] == row)
                front = above


@compiled
def _place_entries(
    entry_rows: np.ndarray,
    entry_cols: np.ndarray,
    rank: np.ndarray,
    front_of: np.ndarray,
    first_pivot: np.ndarray,
    padded: np.ndarray,
    rows: np.ndarray,
    corner: np.ndarray,
    boundary_start: np.ndarray,
    lengths: np.ndarray,
    boundary: np.ndarray,
    cursor: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    positions: np.ndarray,
) -> None:
    """Sort the entries by the front of their earlier row, and find their places in its upper triangle."""
    first_entry = cursor.copy()
    for e in range(len(entry_rows)):
        front = front_of[min(rank[entry_rows[e]], rank[entry_cols[e]])]
        sources[cursor[front]], positions[e] = e, cursor[front]
        cursor[front] += 1
    local = rank.copy()
    for front in range(len(cursor)):
        pivots = first_pivot[front + 1] - first_pivot[front]
        for i in range(pivots):
            local[first_pivot[front] + i] = i
        for i in range(lengths[front]):
            local[boundary[boundary_start[front] + i]] = padded[front] + i
        for place in range(first_entry[front], cursor[front]):
            a, b = local[rank[entry_rows[sources[place]]]], local[rank[entry_cols[sources[place]]]]
            targets[place] = corner[front] + min(a, b) * rows[front] + max(a, b)
        for i in range(pivots, padded[front]):
            targets[cursor[front] + i - pivots] = corner[front] + i * (rows[front] + 1)
