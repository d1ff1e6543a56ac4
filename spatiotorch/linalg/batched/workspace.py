"""The memory that the batched factorization works in, cut into the views that its calls take."""

from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple, TypeVar, final

from torch import Tensor

from spatiotorch.linalg.batched.plan import MOST_WITH_PLACES, Group, Panel, Plan
from spatiotorch.linalg.memory import allocate

T = TypeVar("T")


class Kept(NamedTuple):
    """A panel's P in a factor, its transpose, and its parts at the pivots and beside them."""

    panel: Panel
    whole: Tensor
    transposed: Tensor
    pivots: Tensor
    beside: Tensor


class EliminationViews(NamedTuple):
    """A panel's parts of the fronts [[A, B], [Bᵀ, C]]."""

    pivots: Tensor
    identity: Tensor
    beside: Tensor
    rest: Tensor


class InversionViews(NamedTuple):
    """A panel's parts of the inverse, and room for Σ₁₁. `mirror` is Σ₂₁ᵀ, if that will be read."""

    rows: Tensor
    pivots: Tensor
    beside: Tensor
    rest: Tensor
    mirror: Tensor | None
    corner: Tensor


class SubstitutionViews(NamedTuple):
    """A panel's pivots in the first and second vector, and room for its rows, shaped for products and for indexing."""

    first: Tensor
    second: Tensor
    rows: Tensor
    listed: Tensor


@final
class Storage:
    """For one factor, as long as that lives. With `place`, the view of one matrix among so many in `memory`."""

    def __init__(self, plan: Plan, memory: Tensor | None = None, place: tuple[int, int] = (0, 1)) -> None:
        self.memory, self.place = allocate(plan.stored, plan.device) if memory is None else memory, place
        self.groups = [[self._kept(group, panel) for panel in group.panels] for group in plan.groups]
        self.panels = [kept for panels in self.groups for kept in panels]

    def _kept(self, group: Group, panel: Panel) -> Kept:
        width, (number, copies) = panel.stop - panel.start, self.place
        region = self.memory[copies * panel.stored.start : copies * panel.stored.stop]
        whole = region.view(copies, group.count, width, -1)[number]
        return Kept(panel, whole, whole.mT, whole[:, :, :width], whole[:, :, width:])


@contextmanager
def borrowed(plan: Plan, kind: Hashable, build: Callable[[], T]) -> Iterator[T]:
    """A workspace that nothing else is using. The plan keeps it for the next call, at the same addresses."""
    spare: deque[T] = plan._cached(kind, lambda: deque(maxlen=1))
    try:
        workspace = spare.pop()
    except IndexError:
        workspace = build()
    yield workspace
    spare.append(workspace)


@final
class Blocks:
    """For factoring and inverting. Its memory is not initialised."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._in_parents = plan, dict[int, Tensor]()
        self.memory = allocate(plan.workspace, plan.device)
        self.entries = allocate(plan.sources.numel(), plan.device)
        self._room = allocate(max(p.stored.stop - p.stored.start for g in plan.groups for p in g.panels), plan.device)
        self.blocks = [self.memory[g.block].view(g.count, g.rows, g.rows) for g in plan.groups]
        self.entries_by_group = [self.entries[g.entries] for g in plan.groups]

    def in_parents(self, stage: int) -> Tensor:
        """Where each entry of a group's updates goes. It is kept unless that would take much memory."""
        if (places := self._in_parents.get(stage)) is None:
            group = self._plan.groups[stage]
            places = (group.parent_rows[:, :, None] + group.parent_cols[:, None, :]).view(-1)
            if self._plan.workspace <= MOST_WITH_PLACES:
                self._in_parents[stage] = places
        return places

    @cached_property
    def opened(self) -> list[list[Tensor]]:
        return [[self.memory[block] for block in group.opens] for group in self._plan.groups]

    @cached_property
    def eliminations(self) -> list[list[EliminationViews]]:
        return self._by_panel(self._elimination)

    @cached_property
    def inversions(self) -> list[list[InversionViews]]:
        return self._by_panel(self._inversion)

    def _by_panel(self, cut: Callable[[Group, Tensor, Tensor, int, int], T]) -> list[list[T]]:
        return [
            [cut(group, block, self._room, panel.start, panel.stop) for panel in group.panels]
            for group, block in zip(self._plan.groups, self.blocks, strict=True)
        ]

    def _elimination(self, group: Group, block: Tensor, room: Tensor, start: int, stop: int) -> EliminationViews:
        width, rows = stop - start, block[:, start:stop]
        return EliminationViews(
            rows[:, :, start:stop].mT,
            self._plan.identity()[:width, :width],
            rows[:, :, stop:],
            block[:, stop:, stop:],
        )

    def _inversion(self, group: Group, block: Tensor, room: Tensor, start: int, stop: int) -> InversionViews:
        count, width = group.count, stop - start
        rows = block[:, start:stop, start:]
        mirror = block[:, stop:, start:stop].mT if group.has_children or start > 0 else None
        corner = room[: count * width**2].view(count, width, width)
        return InversionViews(rows, rows[:, :, :width], rows[:, :, width:], block[:, stop:, stop:], mirror, corner)


@final
class Vectors:
    """For solving with `width` right-hand sides. A single one lies in a row."""

    def __init__(self, plan: Plan, width: int = 1) -> None:
        panels = [(group.count, panel) for group in plan.groups for panel in group.panels]
        self._tail = () if width == 1 else (width,)
        self.both = allocate(2 * plan.slots * width, plan.device).view(-1, *self._tail)
        self.second = self.both[plan.slots :]
        self._room = allocate(max(len(p.backward) for _, p in panels) * width, plan.device).view(-1, *self._tail)
        self.substitutions = [self._substitution(count, panel) for count, panel in panels]

    def _substitution(self, count: int, panel: Panel) -> SubstitutionViews:
        shape = (count, -1, *self._tail) if self._tail else (count, 1, -1)
        listed = self._room[: len(panel.backward)]
        first, second = self.both[panel.slots].view(shape), self.second[panel.slots].view(shape)
        return SubstitutionViews(first, second, listed.view(shape), listed)
