"""Where every number of a factorization on the CPU lives, and which thread takes each front.

Pivots are padded with rows of the identity, and boundaries with zeros, to multiples of `BLOCK`. A front is held in the
workspace from the moment its first child is done until it has been added to its own parent. The selected inverse takes
the fronts backwards, so the same places serve.
"""

from typing import NamedTuple, final

import numpy as np

from spatiotorch.linalg import costs
from spatiotorch.linalg.compiling import compiled
from spatiotorch.linalg.cpu.products import BLOCK
from spatiotorch.linalg.front_indices import front_indices, starts_of
from spatiotorch.linalg.fronts import Fronts, front_costs
from spatiotorch.linalg.immutable import Constant
from spatiotorch.linalg.pattern import Pattern
from spatiotorch.linalg.subtree_threads import assign_subtrees

# The pivots in a panel, by the rows of the front. Wide panels suit BLAS, but their own inverse is slow.
_PANELS = {0: 16, 300: 32, 1200: 96, 3000: 192}

_FRONT = np.dtype(
    [
        ("rows", np.int64),  # with padding, as are the pivots
        ("pivots", np.int64),
        ("length", np.int64),  # of the boundary, without its padding
        ("panel", np.int64),
        ("parent", np.int64),
        ("at", np.int64),  # in the workspace
        ("stored", np.int64),  # in the factor
        ("first_row", np.int64),  # in `rows`
        ("boundary", np.int64),  # in `in_parent`
        ("entries", np.int64),  # in `sources` and `targets`
        ("entries_end", np.int64),
        ("is_leaf", np.bool_),
        ("is_first_child", np.bool_),
        ("waits", np.bool_),  # whether it is in a thread, and its parent in the trunk
    ],
    align=True,
)


class Indices(NamedTuple):
    fronts: np.ndarray
    rows: np.ndarray  # each front's rows of the matrix; padding has the number after the last
    in_parent: np.ndarray  # each boundary row's position in the parent's front
    sources: np.ndarray  # the entries of the matrix, front by front; a padded pivot has the number after the last
    targets: np.ndarray  # their places in the workspace
    tallest: int
    widest: int


@final
class Layout:
    """The sizes and places of the fronts: all that is needed to know the memory, before any is taken.

    Attributes:
        subtrees, trunk: the fronts of each thread, and those that are taken once all threads are done.
    """

    def __init__(self, fronts: Fronts, threads: int) -> None:
        self.fronts, count = fronts, len(fronts.parent)
        self.table = table = np.zeros(count, _FRONT)
        table["pivots"] = pivots = fronts.pivots + -fronts.pivots % BLOCK
        table["rows"] = rows = pivots + fronts.boundary + -fronts.boundary % BLOCK
        table["panel"] = panel = np.array(list(_PANELS.values()))[np.searchsorted(list(_PANELS), rows) - 1]
        table["length"], table["parent"] = fronts.boundary, fronts.parent
        whole = pivots // panel * panel
        stored = starts_of(whole * rows - whole * (whole - panel) // 2 + (pivots - whole) * (rows - whole))
        table["stored"], self.stored = stored[:-1], int(stored[-1])
        table["is_leaf"] = np.bincount(fronts.parent + 1, minlength=count + 1)[1:] == 0
        table["is_first_child"][np.unique(fronts.parent, return_index=True)[1]] = True

        thread = assign_subtrees(fronts.parent, front_costs(fronts, costs.CPU), threads)
        table["waits"] = (thread < threads) & (fronts.parent >= 0) & (thread[fronts.parent] == threads)
        self.subtrees = [steps for number in range(threads) if len(steps := np.flatnonzero(thread == number))]
        self.trunk = np.flatnonzero((thread == threads) | table["waits"])
        waiting = starts_of(rows[table["waits"]] ** 2)
        table["at"][table["waits"]], self.workspace = waiting[:-1], int(waiting[-1])
        for steps in (*self.subtrees, self.trunk):
            self.workspace += _place(table, steps, self.workspace, steps is self.trunk)

    def memory(self, nnz: int) -> int:
        """Peak bytes of the indices, one factor and its selected inverse."""
        return 8 * (self.stored + self.workspace + 4 * int(self.table["rows"].sum()) + 6 * nnz)


@compiled
def _place(fronts: np.ndarray, steps: np.ndarray, start: int, is_trunk: bool) -> int:
    """Put the fronts on two stacks, each front on the other stack than its parent, and give the room that they take.

    A front is then on top of its stack when it is done, although its parent was opened while it was held.
    """
    side, heights, highest = np.zeros(len(fronts), np.int64), np.zeros(2, np.int64), np.zeros(2, np.int64)
    for step in steps[::-1]:
        side[step] = 0 if fronts[step]["parent"] < 0 else 1 - side[fronts[step]["parent"]]
    for step in steps:
        front = fronts[step]
        has_parent_here = front["parent"] >= 0 and (is_trunk or not front["waits"])
        for opened, opens in ((step, front["is_leaf"]), (front["parent"], has_parent_here and front["is_first_child"])):
            if opens and not fronts[opened]["waits"]:
                fronts[opened]["at"] = heights[side[opened]]
                heights[side[opened]] += fronts[opened]["rows"] ** 2
                highest[side[opened]] = max(highest[side[opened]], heights[side[opened]])
        if not front["waits"]:
            heights[side[step]] -= front["rows"] ** 2
    for step in steps:
        if not fronts[step]["waits"]:
            fronts[step]["at"] += start + side[step] * highest[0]
    return highest.sum()


@final
class Plan(Constant):
    """A layout with its indices."""

    def __init__(self, pattern: Pattern, layout: Layout) -> None:
        super().__init__()
        fronts, table = layout.fronts, layout.table.copy()
        pivots, rows = table["pivots"].copy(), table["rows"].copy()
        first_row, boundary = starts_of(rows), starts_of(rows - pivots)
        found = front_indices(pattern, fronts, pivots, rows, table["at"].copy(), boundary, np.arange(len(rows)))
        table["first_row"], table["boundary"] = first_row[:-1], boundary[:-1]
        table["entries"], table["entries_end"] = found.first_entry[:-1], found.first_entry[1:]
        ranks, local = np.full(first_row[-1], -1), np.arange(first_row[-1]) - np.repeat(first_row[:-1], rows)
        ranks[local < np.repeat(fronts.pivots, rows)] = np.arange(pattern.size)
        ranks[local >= np.repeat(pivots, rows)] = found.boundary
        self.indices = Indices(
            table,
            np.append(fronts.order, pattern.size)[ranks].astype(np.uint32),
            found.in_parent.astype(np.uint32),
            found.sources.view(np.uint64),
            found.targets.view(np.uint64),
            int(rows.max()),
            int(table["panel"].max()),
        )
        self.size, self.nnz, self.stored, self.workspace = pattern.size, pattern.nnz, layout.stored, layout.workspace
        self.subtrees, self.trunk = layout.subtrees, layout.trunk

    def release(self) -> None:
        self._cache.clear()
