"""The multifrontal Cholesky factorization in batched dense torch calls.

Each step eliminates a panel from every front of a group, by the equations of `linalg.cpu.kernels`.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial
from typing import Any, Self, final

import torch
from torch import Tensor
from torch.nn.functional import pad

from spatiotorch.linalg.batched.plan import Plan
from spatiotorch.linalg.batched.workspace import (
    Blocks,
    EliminationViews,
    InversionViews,
    Kept,
    Storage,
    Vectors,
    borrowed,
)
from spatiotorch.linalg.factor import Factor, Factors

# A workspace for more right-hand sides than this is not kept.
_WIDEST_KEPT = 16


@final
class BatchedFactor(Factor):
    """Nothing here reads from the device. `logdet` is not finite if the matrix has no factor."""

    def __init__(
        self, plan: Plan, storage: Storage, logdet: Tensor, inverse: Callable[[], Tensor] | None = None
    ) -> None:
        super().__init__(plan.size, logdet)
        self._plan, self._storage, self._inverse = plan, storage, inverse

    @classmethod
    def of(cls, plan: Plan, values: Tensor) -> Self:
        """`values` has a leading dimension if the plan is for several matrices."""
        with borrowed(plan, "blocks", partial(Blocks, plan)) as workspace:
            logdet = _factorize(plan, values.detach(), workspace, storage := Storage(plan))
        return cls(plan, storage, logdet.view(values.shape[:-1]))

    def __getstate__(self) -> dict[str, Any]:
        # A pickle would hold all of the memory again for each view of it.
        return super().__getstate__() | {"_storage": (self._storage.memory, self._storage.place), "_inverse": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._storage = Storage(self._plan, *state["_storage"])

    def selected_inverse(self) -> Tensor:
        if self._inverse is not None:
            return self._inverse()
        with borrowed(self._plan, "blocks", partial(Blocks, self._plan)) as workspace:
            _select_inverse(self._plan, self._storage, workspace)
            return workspace.entries.index_select(0, self._plan.positions)

    def _substitute(self, b: Tensor, forward: bool) -> Tensor:
        solution, width = b.new_empty(b.shape), b.shape[1:].numel()
        build = partial(Vectors, self._plan, width)
        with borrowed(self._plan, width, build) if width <= _WIDEST_KEPT else nullcontext(build()) as workspace:
            _substitute(self._plan, self._storage.panels, b.detach(), forward, workspace, solution)
        return solution


@final
class BatchedFactors(Factors):
    """All matrices go through the same calls."""

    def __init__(self, single: Plan, several: Plan, values: Tensor) -> None:
        self._whole = whole = BatchedFactor.of(several, values)
        self._inverses = inverses = cache(lambda: whole.selected_inverse().view(values.shape))

        def member(number: int) -> BatchedFactor:
            storage = Storage(single, whole._storage.memory, (number, len(values)))
            return BatchedFactor(single, storage, whole.logdet[number], lambda: inverses()[number])

        super().__init__(list(map(member, range(len(values)))), whole.logdet)

    def solve(self, b: Tensor) -> Tensor:
        self._check(b)
        return self._whole.solve(b.flatten(0, 1)).view(b.shape)

    def selected_inverse(self) -> Tensor:
        return self._inverses()


def _factorize(plan: Plan, values: Tensor, workspace: Blocks, storage: Storage) -> Tensor:
    """Fills `storage`, and gives the log-determinant of each matrix."""
    memory, failures = workspace.memory, list[Tensor]()
    torch.index_select(pad(values, (0, 1), value=1.0).view(-1), 0, plan.sources, out=workspace.entries)
    for stage, group in enumerate(plan.groups):
        if workspace.opened[stage]:
            torch._foreach_zero_(workspace.opened[stage])
        memory.index_add_(0, group.targets, workspace.entries_by_group[stage])
        failures += map(_eliminate, workspace.eliminations[stage], storage.groups[stage])
        if group.rows > group.pivots:
            updates = workspace.blocks[stage][:, group.pivots :, group.pivots :]
            memory.index_add_(0, workspace.in_parents(stage), updates.clone().reshape(-1))
    logdet = -2 * storage.memory.index_select(0, plan.diagonal).log().view(plan.copies, -1).sum(1)
    # A NaN or an infinity anywhere in H reaches a pivot, so this one number tells of every failure.
    return logdet.masked_fill_(torch.cat([failed.view(plan.copies, -1) for failed in failures], 1).any(1), torch.nan)


def _substitute(plan: Plan, panels: list[Kept], b: Tensor, forward: bool, workspace: Vectors, out: Tensor) -> None:
    both, x = workspace.both.zero_(), workspace.second
    is_single, shape = both.ndim == 1, (-1, *both.shape[1:])
    (both if forward else x).index_copy_(0, plan.slot_of_row, b.reshape(shape))
    steps = list(zip(panels, workspace.substitutions, strict=True))
    for kept, (known, _, rows, listed) in steps if forward else ():
        torch.bmm(*((known, kept.whole) if is_single else (kept.transposed, known)), out=rows)
        both.index_add_(0, kept.panel.forward, listed)
    for kept, (_, solved, rows, listed) in reversed(steps):
        torch.index_select(x, 0, kept.panel.backward, out=listed)
        torch.bmm(*((rows, kept.transposed) if is_single else (kept.whole, rows)), out=solved)
    torch.index_select(x, 0, plan.slot_of_row, out=out.view(shape))


def _select_inverse(plan: Plan, storage: Storage, workspace: Blocks) -> None:
    """Leaves the entries in the workspace."""
    for stage, group in reversed(list(enumerate(plan.groups))):
        if group.rows > group.pivots:
            corner = workspace.blocks[stage][:, group.pivots :, group.pivots :]
            corner.copy_(workspace.memory.index_select(0, workspace.in_parents(stage)).view(corner.shape))
        for parts, kept in zip(reversed(workspace.inversions[stage]), reversed(storage.groups[stage]), strict=True):
            _invert(parts, kept)
        torch.index_select(workspace.memory, 0, group.targets, out=workspace.entries_by_group[stage])


def _eliminate(parts: EliminationViews, kept: Kept) -> Tensor:
    """Eliminate a panel in place and write P to `kept`. The result is not zero for a front that failed."""
    lower, failed = torch.linalg.cholesky_ex(parts.pivots)
    kept.pivots.copy_(torch.linalg.solve_triangular(lower, parts.identity, upper=False).mT)
    if parts.rest.numel():
        scaled = torch.linalg.solve_triangular(lower, parts.beside, upper=False)
        torch.neg(torch.linalg.solve_triangular(lower.mT, scaled, upper=True), out=kept.beside)
        parts.rest.baddbmm_(scaled.mT, scaled, alpha=-1)
    return failed


def _invert(parts: InversionViews, kept: Kept) -> None:
    """Extend the inverse from the rows after a panel to the panel."""
    parts.pivots.copy_(kept.pivots)
    if parts.rest.numel():
        parts.beside.baddbmm_(kept.beside, parts.rest, beta=0)
        if parts.mirror is not None:
            parts.mirror.copy_(parts.beside)
    parts.pivots.copy_(torch.bmm(parts.rows, kept.transposed, out=parts.corner))
