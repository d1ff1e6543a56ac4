"""Where every number of a factorization lives.

A group is a block of shape (count, m, m) in one workspace, with m = k + r: pivots first, then the boundary. A front
with fewer pivots is padded with rows of the identity, and one with a shorter boundary with zeros. A block is held
from the stage of its first child to its own; the selected inverse takes the stages backwards, so the same places serve.
Each thread has a run of stages and a part of the workspace to itself, and the trunk has the last.
Vectors have one slot for each pivot, padding included.
"""

from bisect import insort
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar, final

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.linalg.compiling import compiled
from spatiotorch.linalg.costs import Costs
from spatiotorch.linalg.fronts import Fronts, inverse
from spatiotorch.linalg.immutable import Constant
from spatiotorch.linalg.ordering import adjacency, index_arrays
from spatiotorch.linalg.pattern import Pattern

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Panel:
    """Pivots `start` to `stop` of every front in a group, which are eliminated at once."""

    start: int
    stop: int
    stored: slice  # in the factor, with shape (count, stop - start, m - start)
    slots: slice  # in a vector, with shape (count, stop - start)
    forward: Tensor  # the slots of the panel's rows, with those of its pivots moved to a second vector
    backward: Tensor  # the slots of the panel's rows, all in the second vector


@dataclass(frozen=True, slots=True)
class Group:
    count: int
    pivots: int
    rows: int
    block: slice  # in the workspace
    opens: list[slice]  # the blocks first written to in this stage
    entries: slice  # among the sorted entries
    targets: Tensor  # their places in the workspace
    parent_rows: Tensor  # (count, r): where each boundary row starts in the workspace, within the parent's front
    parent_cols: Tensor  # (count, r): its column there
    lengths: Tensor  # (count,): the boundary without its padding
    panels: list[Panel]
    has_children: bool
    waits: bool  # whether it is in a thread and its parents are in the trunk


@final
class Layout:
    """The sizes, stages and places of the groups: all that is needed to know the memory, before any is taken."""

    def __init__(self, fronts: Fronts, costs: Costs) -> None:
        self.fronts, self.costs = fronts, costs
        has_parent = fronts.parent >= 0
        groups = int(fronts.group.max()) + 1
        links = sp.csr_array(
            (np.ones(has_parent.sum()), (fronts.group[fronts.parent[has_parent]], fronts.group[has_parent])),
            shape=(groups, groups),
        )
        thread = np.zeros(groups, np.int64)
        thread[fronts.group] = fronts.thread
        order = _depth_first(links)
        self.group = inverse(order[np.argsort(thread[order], kind="stable")])[fronts.group]
        ends = np.searchsorted(np.sort(thread), np.arange(fronts.threads + 2)).tolist()
        *subtrees, self.trunk = (range(start, stop) for start, stop in pairwise(ends))
        self.subtrees = [stages for stages in subtrees if stages]
        self.count = np.bincount(self.group)
        self.pivots, self.boundary = np.zeros((2, groups), np.int64)
        np.maximum.at(self.pivots, self.group, fronts.pivots)
        np.maximum.at(self.boundary, self.group, fronts.boundary)
        # Dense products are fastest on whole vector registers.
        for lengths in (self.pivots, self.boundary):
            lengths += np.where(self.boundary > 8, -lengths % 4, 0)
        self.rows = self.pivots + self.boundary
        self.area = self.count * self.rows**2
        child, parent = self.group[has_parent], self.group[fronts.parent[has_parent]]
        self.has_children = np.bincount(parent, minlength=groups) > 0
        # What a thread passes to the trunk waits for the trunk's first stage.
        joins = (child < self.trunk.start) & (parent >= self.trunk.start)
        self.waits = np.bincount(child[joins], minlength=groups) > 0
        self.opened, closed = np.arange(groups), np.where(self.waits, groups, np.arange(groups))
        np.minimum.at(self.opened, parent, np.where(joins, self.trunk.start, child))
        self.offset, self.workspace = np.zeros(groups, np.int64), 0
        for stages in (*self.subtrees, self.trunk):
            own = slice(stages.start, stages.stop)
            self.offset[own] = self.workspace + _place_blocks(self.area[own], self.opened[own], closed[own])
            self.workspace = int((self.offset + self.area)[own].max(initial=self.workspace))

    def panels(self, group: int) -> list[tuple[int, int]]:
        pivots, rows = int(self.pivots[group]), int(self.rows[group])
        width = self.costs.panel * (1 if rows < 500 else 2 if rows < 2000 else 4)
        number = -(-pivots // width)
        return list(pairwise([pivots * i // number // 4 * 4 for i in range(number)] + [pivots]))

    def memory(self, nnz: int, on_cpu: bool) -> int:
        """Peak bytes of the indices, one factor and its selected inverse."""
        factor = indices = largest = 0
        for group, (count, rows) in enumerate(zip(self.count.tolist(), self.rows.tolist(), strict=True)):
            for start, stop in self.panels(group):
                factor += count * (rows - start) * (stop - start)
                indices += 3 * count * (rows - start)
                largest = max(largest, count * (rows - start) * (stop - start))
        temporary = (3 + len(self.subtrees)) * largest if on_cpu else 2 * int(self.area.max())
        return 8 * (factor + self.workspace + temporary + indices + 6 * nnz)


def _depth_first(children: sp.csr_array) -> np.ndarray:
    """Groups after their children, finishing one branch before the next so that few blocks are held at once."""
    starts, below = children.indptr.tolist(), children.indices.tolist()
    order, entered = [], set()
    stack = [(group, False) for group in range(children.shape[0])]
    while stack:
        group, ready = stack.pop()
        if ready:
            order.append(group)
        elif group not in entered:
            entered.add(group)
            stack.append((group, True))
            stack.extend((child, False) for child in below[starts[group] : starts[group + 1]])
    return np.array(order)


def _place_blocks(area: np.ndarray, opened: np.ndarray, closed: np.ndarray) -> np.ndarray:
    """Put each block in the first gap that is free from the stage that opens it to the one that closes it."""
    offset = np.zeros_like(area)
    held: list[tuple[int, int, int]] = []
    for group in np.argsort(opened, kind="stable").tolist():
        now, length, place = int(opened[group]), int(area[group]), 0
        held = [block for block in held if block[2] >= now]
        for start, stop, _ in held:
            if start - place >= length:
                break
            place = stop
        offset[group] = place
        insort(held, (place, place + length, int(closed[group])))
    return offset


@final
class Plan(Constant):
    """The index tensors of a layout, on one device."""

    def __init__(self, pattern: Pattern, layout: Layout, device: torch.device) -> None:
        super().__init__()

        def tensor(array: np.ndarray) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(array)).to(device)

        fronts, group = layout.fronts, layout.group
        by_group, first_member = np.argsort(group, kind="stable"), _starts(layout.count)
        member = inverse(by_group) - first_member[group]
        rows, padded = layout.rows[group], layout.pivots[group]
        corner = layout.offset[group] + member * rows**2
        first_pivot, first_boundary = _starts(fronts.pivots), _starts(layout.count * layout.boundary)
        boundary_start = first_boundary[group] + member * layout.boundary[group]

        # Rows are known by their rank in the order from here on. Padding has rank -1.
        rank = inverse(fronts.order)
        boundary, in_parent = np.full(first_boundary[-1], -1), np.zeros(first_boundary[-1], np.int64)
        front_of = np.repeat(np.arange(len(group)), fronts.pivots)
        _fill_boundaries(
            *index_arrays(adjacency(pattern)), fronts.order, rank, front_of, fronts.parent, first_pivot, padded,
            boundary_start, boundary, in_parent, np.zeros_like(group), np.full(len(group), -1),
        )  # fmt: skip
        # Padding points at the parent's corner, where its zeros do no harm and what it reads is finite. A root that
        # shares a group with other fronts borrows one of their parents.
        borrowed = np.maximum.reduceat(fronts.parent[by_group], first_member[:-1])[group]
        parent = np.where(fronts.parent < 0, borrowed, fronts.parent)
        parent = np.repeat(parent[by_group], layout.boundary[group[by_group]])
        parent_rows = corner[parent] + in_parent * rows[parent]

        # The padded pivots are extra entries, which all read a 1 placed after the values.
        spare = padded - fronts.pivots
        first_entry = _starts(
            np.bincount(front_of[np.minimum(rank[pattern.rows], rank[pattern.cols])])[by_group] + spare[by_group]
        )
        sources, targets = np.full(first_entry[-1], pattern.nnz), np.empty(first_entry[-1], np.int64)
        positions = np.empty(pattern.nnz, np.int64)
        _place_entries(
            pattern.rows, pattern.cols, rank, front_of, first_pivot, padded, rows, corner, boundary_start,
            fronts.boundary, boundary, first_entry[inverse(by_group)], sources, targets, positions,
        )  # fmt: skip

        first_slot = _starts(layout.count * layout.pivots)
        self.slots = int(first_slot[-1])
        slot = np.zeros(pattern.size + 1, np.int64)
        pivot_slots = []
        for g, count in enumerate(layout.count):
            members = by_group[first_member[g] : first_member[g + 1], None]
            parts = [np.arange(count * a, count * b).reshape(count, -1) for a, b in layout.panels(g)]
            pivot_slots.append(first_slot[g] + np.hstack(parts))
            local = np.arange(layout.pivots[g])
            real = local < fronts.pivots[members]
            slot[(first_pivot[members] + local)[real]] = pivot_slots[g][real]
        # One more slot takes the zeros of padded boundaries.
        slot[-1] = self.slots
        self.slots += 1

        opens: list[list[slice]] = [[] for _ in layout.count]
        blocks = [slice(int(start), int(start + area)) for start, area in zip(layout.offset, layout.area, strict=True)]
        for block, stage in zip(blocks, layout.opened, strict=True):
            opens[stage].append(block)
        self.groups: list[Group] = []
        self.stored, diagonal = 0, []
        for g, (count, m) in enumerate(zip(layout.count.tolist(), layout.rows.tolist(), strict=True)):
            edge = slice(first_boundary[g], first_boundary[g + 1])
            row_slots = np.hstack([pivot_slots[g], slot[boundary[edge]].reshape(count, -1)])
            panels = []
            for start, stop in layout.panels(g):
                width, forward = stop - start, row_slots[:, start:].copy()
                forward[:, :width] += self.slots
                stored = slice(self.stored, self.stored + count * (m - start) * width)
                corners = np.arange(stored.start, stored.stop, (m - start) * width)
                diagonal.append((corners[:, None] + np.arange(width) * (m - start + 1)).ravel())
                slots = slice(int(first_slot[g]) + count * start, int(first_slot[g]) + count * stop)
                panels.append(
                    Panel(start, stop, stored, slots, tensor(forward.ravel()), tensor(row_slots[:, start:].ravel()))
                )
                self.stored = stored.stop
            entries = slice(int(first_entry[first_member[g]]), int(first_entry[first_member[g + 1]]))
            self.groups.append(
                Group(
                    count=count,
                    pivots=int(layout.pivots[g]),
                    rows=m,
                    block=blocks[g],
                    opens=opens[g],
                    entries=entries,
                    targets=tensor(targets[entries]),
                    parent_rows=tensor(parent_rows[edge].reshape(count, -1)),
                    parent_cols=tensor(in_parent[edge].reshape(count, -1)),
                    lengths=tensor(fronts.boundary[by_group[first_member[g] : first_member[g + 1]]]),
                    panels=panels,
                    has_children=bool(layout.has_children[g]),
                    waits=bool(layout.waits[g]),
                )
            )
        self.size, self.workspace, self.device = pattern.size, layout.workspace, device
        self.subtrees, self.trunk = layout.subtrees, layout.trunk
        self.sources, self.positions = tensor(sources), tensor(positions)
        self.slot_of_row, self.diagonal = tensor(slot[rank]), tensor(np.concatenate(diagonal))
        self.identity = tensor(np.eye(max(panel.stop - panel.start for g in self.groups for panel in g.panels)))

    def spares(self, kind: Callable[["Plan"], T]) -> deque[T]:
        """The workspaces of a kind that are free. Only the CPU keeps any, and only of a modest size."""
        most = 4 if self.device.type == "cpu" and self.workspace + self.stored < 3e7 else 0
        return self._cached(kind, lambda: deque(maxlen=most))

    def release(self) -> None:
        for spares in self._cache.values():
            spares.clear()


def _starts(lengths: np.ndarray) -> np.ndarray:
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
