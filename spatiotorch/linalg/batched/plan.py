"""Where every number of a factorization lives.

A group is a block of shape (count, m, m) in one workspace, with m = k + r: pivots first, then the boundary. A front
with fewer pivots is padded with rows of the identity, and one with a shorter boundary with zeros. A block is held
from the stage of its first child to its own; the selected inverse takes the stages backwards, so the same places serve.
Vectors have one slot for each pivot, padding included.
"""

from bisect import insort
from dataclasses import dataclass
from itertools import pairwise
from typing import final

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.linalg.batched.groups import group_fronts
from spatiotorch.linalg.front_indices import front_indices, starts_of
from spatiotorch.linalg.fronts import Fronts, inverse
from spatiotorch.linalg.immutable import Constant
from spatiotorch.linalg.pattern import Pattern

PANEL = 512  # pivots that are eliminated at once in a small front
MOST_WITH_PLACES = 30_000_000  # the largest workspace that keeps the place of every update in its parent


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
    parent_group: np.ndarray  # (count, 1)
    panels: list[Panel]
    has_children: bool


@final
class Layout:
    """The sizes, stages and places of the groups: all that is needed to know the memory, before any is taken."""

    def __init__(self, fronts: Fronts) -> None:
        self.fronts, has_parent, group = fronts, fronts.parent >= 0, group_fronts(fronts)
        groups = int(group.max()) + 1
        ends = group[fronts.parent[has_parent]], group[has_parent]
        self.group = inverse(_depth_first(sp.csr_array((np.ones(has_parent.sum()), ends), shape=(groups, groups))))[
            group
        ]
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
        self.opened = np.arange(groups)
        np.minimum.at(self.opened, parent, child)
        self.offset = _place_blocks(self.area, self.opened, np.arange(groups))
        self.workspace = int((self.offset + self.area).max())

    def panels(self, group: int) -> list[tuple[int, int]]:
        pivots, rows = int(self.pivots[group]), int(self.rows[group])
        width = PANEL * (1 if rows < 500 else 2 if rows < 2000 else 4)
        number = -(-pivots // width)
        return list(pairwise([pivots * i // number // 4 * 4 for i in range(number)] + [pivots]))

    def memory(self, nnz: int) -> int:
        """Peak bytes of the indices, the workspaces, a selected inverse, and the three factors that a fit may hold."""
        factor = indices = 0
        for group, (count, rows) in enumerate(zip(self.count.tolist(), self.rows.tolist(), strict=True)):
            for start, stop in self.panels(group):
                factor += count * (rows - start) * (stop - start)
                indices += 3 * count * (rows - start)
        temporary = 2 * int(self.area.max())
        indices += int(self.count @ self.boundary**2) * (self.workspace <= MOST_WITH_PLACES)
        return 8 * (4 * factor + self.workspace + temporary + indices + 8 * nnz)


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
    """The index tensors of a layout, on the host, for one matrix. `linalg.batched.copies` makes the others from it."""

    def __init__(self, pattern: Pattern, layout: Layout) -> None:
        super().__init__()

        def tensor(array: np.ndarray) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(array))

        fronts, group = layout.fronts, layout.group
        by_group, first_member = np.argsort(group, kind="stable"), starts_of(layout.count)
        member = inverse(by_group) - first_member[group]
        rows, padded = layout.rows[group], layout.pivots[group]
        corner = layout.offset[group] + member * rows**2
        first_pivot, first_boundary = starts_of(fronts.pivots), starts_of(layout.count * layout.boundary)
        boundary_start = first_boundary[group] + member * layout.boundary[group]

        boundary, in_parent, first_entry, sources, targets, positions = front_indices(
            pattern, fronts, padded, rows, corner, np.append(boundary_start, first_boundary[-1]), by_group
        )
        # Padding points into the parent, where its zeros do no harm and what it reads is finite. It takes the rows in
        # turn, since a device adds to one address one number at a time. A root that shares a group with other fronts
        # borrows one of their parents.
        borrowed = np.maximum.reduceat(fronts.parent[by_group], first_member[:-1])[group]
        parent = np.where(fronts.parent < 0, borrowed, fronts.parent)[by_group]
        parent_group, parent = group[parent], np.repeat(parent, layout.boundary[group[by_group]])
        is_padding = boundary < 0
        in_parent[is_padding] = np.arange(is_padding.sum()) % rows[parent[is_padding]]
        parent_rows = corner[parent] + in_parent * rows[parent]

        first_slot = starts_of(layout.count * layout.pivots)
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
        # Spare slots at the end of a vector take the zeros of padded boundaries.
        spare = 1 + min(int(is_padding.sum()), self.slots // 8)
        boundary_slots = np.where(is_padding, self.slots + is_padding.cumsum() % spare, slot[boundary])
        self.slots += spare

        opens: list[list[slice]] = [[] for _ in layout.count]
        blocks = [slice(int(start), int(start + area)) for start, area in zip(layout.offset, layout.area, strict=True)]
        for block, stage in zip(blocks, layout.opened, strict=True):
            opens[stage].append(block)
        self.groups: list[Group] = []
        self.stored, diagonal = 0, []
        for g, (count, m) in enumerate(zip(layout.count.tolist(), layout.rows.tolist(), strict=True)):
            edge = slice(first_boundary[g], first_boundary[g + 1])
            row_slots = np.hstack([pivot_slots[g], boundary_slots[edge].reshape(count, -1)])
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
                    parent_group=parent_group[first_member[g] : first_member[g + 1], None],
                    panels=panels,
                    has_children=bool(layout.has_children[g]),
                )
            )
        self.size, self.workspace, self.copies, self.device = pattern.size, layout.workspace, 1, torch.device("cpu")
        self.sources, self.positions = tensor(sources), tensor(positions)
        self.slot_of_row, self.diagonal = tensor(slot[inverse(fronts.order)]), tensor(np.concatenate(diagonal))

    def identity(self) -> Tensor:
        widest = max(panel.stop - panel.start for group in self.groups for panel in group.panels)
        return self._cached("identity", lambda: torch.eye(widest, dtype=torch.float64, device=self.device))

    def release(self) -> None:
        self._cache.clear()
