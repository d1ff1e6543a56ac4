"""The multifrontal Cholesky factorization in batched dense torch calls.

Each step eliminates a panel from every front of a group, by the equations of `linalg.cpu.kernels`.
"""

from typing import Any, final

import torch
from torch import Tensor

from spatiotorch.linalg.batched.plan import Group, Plan
from spatiotorch.linalg.batched.workspace import Blocks, EliminationViews, InversionViews, Kept, Storage, Vectors
from spatiotorch.linalg.factor import Factor, not_positive_definite


@final
class BatchedFactor(Factor):
    def __init__(self, plan: Plan, values: Tensor) -> None:
        self._plan, self._storage = plan, Storage(plan)
        super().__init__(plan.size, _factorize(plan, values.detach(), Blocks(plan), self._storage))

    def __getstate__(self) -> dict[str, Any]:
        # A pickle would hold all of the memory again for each view of it.
        return super().__getstate__() | {"_storage": self._storage.memory}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._storage = Storage(self._plan, state["_storage"])

    def selected_inverse(self) -> Tensor:
        _select_inverse(self._plan, self._storage, workspace := Blocks(self._plan))
        return workspace.entries.index_select(0, self._plan.positions)

    def _substitute(self, b: Tensor, forward: bool) -> Tensor:
        solution, workspace = b.new_empty(b.shape), Vectors(self._plan, b.shape[1:].numel())
        _substitute(self._plan, self._storage.panels, b.detach(), forward, workspace, solution)
        return solution


def _factorize(plan: Plan, values: Tensor, workspace: Blocks, storage: Storage) -> Tensor:
    """Fills `storage`, and gives the log-determinant."""
    memory, failures = workspace.memory, list[Tensor]()
    torch.index_select(torch.cat([values, values.new_ones(1)]), 0, plan.sources, out=workspace.entries)
    for stage, group in enumerate(plan.groups):
        for block in workspace.opened[stage]:
            block.zero_()
        memory.index_add_(0, group.targets, workspace.entries_by_group[stage])
        failures += map(_eliminate, workspace.eliminations[stage], storage.groups[stage])
        if group.rows > group.pivots:
            updates = workspace.blocks[stage][:, group.pivots :, group.pivots :]
            memory.index_add_(0, _in_parents(group), updates.clone().reshape(-1))
    logdet = -2 * storage.memory.index_select(0, plan.diagonal).log().sum()
    # A NaN or an infinity anywhere in H reaches a pivot, so one look at the device covers every failure.
    if torch.cat(failures).any() | ~logdet.isfinite():
        raise not_positive_definite()
    return logdet


def _in_parents(group: Group) -> Tensor:
    return (group.parent_rows[:, :, None] + group.parent_cols[:, None, :]).view(-1)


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
            corner.copy_(workspace.memory.index_select(0, _in_parents(group)).view(corner.shape))
        for parts, kept in zip(reversed(workspace.inversions[stage]), reversed(storage.groups[stage]), strict=True):
            _invert(parts, kept)
        torch.index_select(workspace.memory, 0, group.targets, out=workspace.entries_by_group[stage])


def _eliminate(parts: EliminationViews, kept: Kept) -> Tensor:
    """Eliminate a panel in place and write P to `kept`. The result is not zero for a front that failed."""
    lower, failed = torch.linalg.cholesky_ex(parts.pivots)
    inverse = torch.linalg.solve_triangular(lower, parts.identity, upper=False)
    kept.pivots.copy_(transposed := inverse.mT)
    if parts.rest.numel():
        torch.bmm(inverse, parts.beside, out=parts.scaled)
        kept.beside.baddbmm_(transposed, parts.scaled, beta=0, alpha=-1)
        parts.rest.baddbmm_(parts.scaled.mT, parts.scaled, alpha=-1)
    return failed


def _invert(parts: InversionViews, kept: Kept) -> None:
    """Extend the inverse from the rows after a panel to the panel."""
    parts.pivots.copy_(kept.pivots)
    if parts.rest.numel():
        parts.beside.copy_(torch.bmm(kept.beside, parts.rest, out=parts.side))
        if parts.mirror is not None:
            parts.mirror.copy_(parts.side)
    parts.pivots.copy_(torch.bmm(parts.rows, kept.transposed, out=parts.corner))
