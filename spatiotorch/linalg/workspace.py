"""The memory that the numeric phase works in, cut beforehand into the views that its calls take.

For small fronts, making a view costs as much as the arithmetic on it. So the CPU keeps a workspace for the next call,
views and all; that also spares it fresh pages, which are slow to touch.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple, TypeVar, final

from torch import Tensor

from spatiotorch.linalg.memory import allocate
from spatiotorch.linalg.plan import Group, Panel, Plan

T = TypeVar("T")

# Rows of a Schur complement updated in one product on the CPU, where skipping the lower triangle pays for the calls.
_STRIP = 128


class Kept(NamedTuple):
    """A panel's P in a factor, its transpose, and its parts at the pivots and beside them."""

    panel: Panel
    whole: Tensor
    transposed: Tensor
    pivots: Tensor
    beside: Tensor


class EliminationViews(NamedTuple):
    """A panel's parts of the fronts [[A, B], [Bᵀ, C]], and room for V. Each strip of C comes with its two factors."""

    pivots: Tensor
    identity: Tensor
    beside: Tensor
    scaled: Tensor
    strips: list[tuple[Tensor, Tensor, Tensor]]


class InversionViews(NamedTuple):
    """A panel's parts of the inverse, and room for Σ₁₂ and Σ₁₁. `mirror` is Σ₂₁ᵀ, if that will be read."""

    rows: Tensor
    pivots: Tensor
    beside: Tensor
    rest: Tensor
    mirror: Tensor | None
    side: Tensor
    corner: Tensor


class SubstitutionViews(NamedTuple):
    """A panel's pivots in the first and second vector, and room for its rows, shaped for products and for indexing."""

    first: Tensor
    second: Tensor
    rows: Tensor
    listed: Tensor


@final
class Storage:
    """For one factor, as long as that lives."""

    def __init__(self, plan: Plan, memory: Tensor | None = None) -> None:
        self.memory = allocate(plan.stored, plan.device) if memory is None else memory
        self.groups = [[self._kept(group, panel) for panel in group.panels] for group in plan.groups]
        self.panels = [kept for panels in self.groups for kept in panels]

    def _kept(self, group: Group, panel: Panel) -> Kept:
        width = panel.stop - panel.start
        whole = self.memory[panel.stored].view(group.count, width, -1)
        return Kept(panel, whole, whole.mT, whole[:, :, :width], whole[:, :, width:])


@final
class Blocks:
    """For factoring and inverting. Its memory is not initialised."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.memory = allocate(plan.workspace, plan.device)
        self.entries = allocate(plan.sources.numel(), plan.device)
        self._rooms: list[Tensor] = []
        for stages in (*plan.subtrees, plan.trunk):
            lengths = (p.stored.stop - p.stored.start for stage in stages for p in plan.groups[stage].panels)
            self._rooms += [allocate(max(lengths, default=0), plan.device)] * len(stages)
        self.blocks = [self.memory[g.block].view(g.count, g.rows, g.rows) for g in plan.groups]
        self.entries_by_group = [self.entries[g.entries] for g in plan.groups]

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
            [cut(group, block, room, panel.start, panel.stop) for panel in group.panels]
            for group, block, room in zip(self._plan.groups, self.blocks, self._rooms, strict=True)
        ]

    def _elimination(self, group: Group, block: Tensor, room: Tensor, start: int, stop: int) -> EliminationViews:
        width, rest = stop - start, group.rows - stop
        scaled = room[: group.count * width * rest].view(group.count, width, rest)
        number = max(1, rest // _STRIP) if block.is_cpu else 1
        ends = [(rest * strip // number, rest * (strip + 1) // number) for strip in range(number if rest else 0)]
        strips = [
            (block[:, stop + low : stop + high, stop + low :], scaled[:, :, low:high].mT, scaled[:, :, low:])
            for low, high in ends
        ]
        rows = block[:, start:stop]
        return EliminationViews(
            rows[:, :, start:stop].mT, self._plan.identity[:width, :width], rows[:, :, stop:], scaled, strips
        )

    def _inversion(self, group: Group, block: Tensor, room: Tensor, start: int, stop: int) -> InversionViews:
        count, width, rest = group.count, stop - start, group.rows - stop
        rows = block[:, start:stop, start:]
        mirror = block[:, stop:, start:stop].mT if group.has_children or start > 0 else None
        side, corner = (room[: count * width * cols].view(count, width, cols) for cols in (rest, width))
        return InversionViews(
            rows, rows[:, :, :width], rows[:, :, width:], block[:, stop:, stop:], mirror, side, corner
        )


@final
class Vectors:
    """For solving with `width` right-hand sides. A single one lies in a row, as MKL is three times as fast that way."""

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


def taken(kind: Callable[[Plan], T], plan: Plan) -> tuple[T, Callable[[], None]]:
    """A workspace that nothing else is using, and the function to call when it is free again."""
    spares = plan.spares(kind)
    try:
        workspace = spares.pop()
    except IndexError:
        workspace = kind(plan)
    return workspace, lambda: spares.append(workspace)


@contextmanager
def borrowed(kind: Callable[[Plan], T], plan: Plan) -> Iterator[T]:
    workspace, give_back = taken(kind, plan)
    yield workspace
    give_back()
