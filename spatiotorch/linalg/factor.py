"""The numeric phase: a multifrontal Cholesky factorization in batched dense torch calls.

Each step eliminates a panel of k pivots from fronts [[A, B], [Bᵀ, C]], of shape (count, k + r, k + r):

    A = L Lᵀ,   W = L⁻¹,   V = W B,   C ← C − Vᵀ V,   and keeps P = [Wᵀ, −Wᵀ V], of shape (count, k, k + r).

P holds the panel's rows of the inverse of its elimination step, so that all the rest is products:

    forward      [y₁; b₂] ← [0; b₂] + Pᵀ b₁
    backward     x₁ = P [y₁; x₂]
    inverse      Σ₁₂ = P₂ Σ₂₂,   Σ₁₁ = [Wᵀ, Σ₁₂] Pᵀ

The work is in upper triangles, because products with wide results are the faster ones.
"""

import weakref
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import Any, final

import torch
from torch import Tensor

from spatiotorch.errors import InputError, NotPositiveDefiniteError
from spatiotorch.linalg.checks import check_operand
from spatiotorch.linalg.exchange import add_to_parents, take_from_parents
from spatiotorch.linalg.immutable import Constant
from spatiotorch.linalg.plan import Plan
from spatiotorch.linalg.subtree_threads import map_on_threads
from spatiotorch.linalg.workspace import (
    Blocks,
    EliminationViews,
    InversionViews,
    Kept,
    Storage,
    Vectors,
    borrowed,
    taken,
)

# Under this many entries a front, a copy costs less than torch's loop over the fronts of a strided result.
_SMALL = 1500


@final
class Factor(Constant):
    """The Cholesky factor of H, made by `Solver.factor`. Nothing here is differentiable.

    `logdet` is log det H, as a tensor without dimensions.
    """

    def __init__(self, plan: Plan | None, values: Tensor) -> None:
        super().__init__()
        # A matrix without rows has no plan.
        self._plan = plan
        logdet = values.new_zeros(())
        if plan is not None:
            with _lean(values), borrowed(Blocks, plan) as workspace:
                self._storage, give_back = taken(Storage, plan)
                logdet = _factorize(plan, values.detach(), workspace, self._storage)
            weakref.finalize(self, give_back)
        self.logdet = logdet.clone()

    def __getstate__(self) -> dict[str, Any]:
        # A pickle would hold all of the memory again for each view of it.
        state = super().__getstate__()
        return state if self._plan is None else state | {"_storage": self._storage.memory}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if self._plan is not None:
            self._storage = Storage(self._plan, state["_storage"])

    def solve(self, b: Tensor) -> Tensor:
        """H⁻¹ b, for b of shape (n,) or (n, m)."""
        return self._apply(b, forward=True)

    def colour(self, noise: Tensor) -> Tensor:
        """Turn standard normal noise, of shape (n,) or (n, m), into draws with covariance H⁻¹."""
        return self._apply(noise, forward=False)

    def _apply(self, b: Tensor, forward: bool) -> Tensor:
        plan = self._plan
        check_operand(b, 0 if plan is None else plan.size)
        if b.device != self.logdet.device:
            raise InputError(f"The factor is on {self.logdet.device}, but the right-hand side is on {b.device}.")
        if plan is None or b.numel() == 0:
            return torch.zeros_like(b)
        width, solution = b.shape[1:].numel(), b.new_empty(b.shape)
        with _lean(b), borrowed(Vectors, plan) if width == 1 else nullcontext(Vectors(plan, width)) as workspace:
            _substitute(plan, self._storage.panels, b.detach(), forward, workspace, solution)
        return solution

    def selected_inverse(self) -> Tensor:
        """The entries of H⁻¹ on the solver's pattern, in its order."""
        plan = self._plan
        if plan is None:
            return self.logdet.new_zeros(0)
        selected = self.logdet.new_empty(plan.positions.shape)
        with _lean(self.logdet), borrowed(Blocks, plan) as workspace:
            _select_inverse(plan, self._storage, workspace)
            torch.index_select(workspace.entries, 0, plan.positions, out=selected)
        return selected


def _lean(operand: Tensor) -> AbstractContextManager[object]:
    """Skip autograd's bookkeeping, a large share of a small call. Results must be copied out afterwards."""
    return torch.inference_mode() if operand.is_cpu else nullcontext()


def _factorize(plan: Plan, values: Tensor, workspace: Blocks, storage: Storage) -> Tensor:
    """Fills `storage`, and gives the log-determinant."""
    memory, opened, eliminations = workspace.memory, workspace.opened, workspace.eliminations
    torch.index_select(torch.cat([values, values.new_ones(1)]), 0, plan.sources, out=workspace.entries)

    def factorize(stages: range) -> list[Tensor]:
        failures: list[Tensor] = []
        with _lean(values):
            for stage in stages:
                group = plan.groups[stage]
                for block in opened[stage]:
                    block.zero_()
                for earlier in range(stage) if stage == plan.trunk.start else ():
                    if plan.groups[earlier].waits:
                        add_to_parents(memory, plan.groups[earlier], workspace.blocks[earlier])
                memory.index_add_(0, group.targets, workspace.entries_by_group[stage])
                failures += map(_eliminate, eliminations[stage], storage.groups[stage])
                if group.rows > group.pivots and not group.waits:
                    add_to_parents(memory, group, workspace.blocks[stage])
        return failures

    failures = [*chain.from_iterable(map_on_threads(factorize, plan.subtrees)), *factorize(plan.trunk)]
    logdet = -2 * storage.memory.index_select(0, plan.diagonal).log().sum()
    # A NaN or an infinity anywhere in H reaches a pivot, so one look at the device covers every failure.
    if torch.cat(failures).any() | ~logdet.isfinite():
        raise NotPositiveDefiniteError("The matrix is not positive definite, or has entries that are not finite.")
    return logdet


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
    memory, inversions = workspace.memory, workspace.inversions

    def invert(stages: range) -> None:
        with _lean(memory):
            for stage in reversed(stages):
                group = plan.groups[stage]
                if group.rows > group.pivots:
                    take_from_parents(memory, group, workspace.blocks[stage])
                for parts, kept in zip(reversed(inversions[stage]), reversed(storage.groups[stage]), strict=True):
                    _invert(parts, kept)
                torch.index_select(memory, 0, group.targets, out=workspace.entries_by_group[stage])

    invert(plan.trunk)
    map_on_threads(invert, plan.subtrees)


def _eliminate(parts: EliminationViews, kept: Kept) -> Tensor:
    """Eliminate a panel in place and write P to `kept`. The result is not zero for a front that failed."""
    lower, failed = torch.linalg.cholesky_ex(parts.pivots)
    inverse = torch.linalg.solve_triangular(lower, parts.identity, upper=False)
    kept.pivots.copy_(transposed := inverse.mT)
    if parts.strips:
        torch.bmm(inverse, parts.beside, out=parts.scaled)
        _subtract_product(kept.beside, transposed, parts.scaled, keep=0)
        for strip in parts.strips:
            _subtract_product(*strip, keep=1)
    return failed


def _subtract_product(target: Tensor, a: Tensor, b: Tensor, keep: int) -> None:
    """target ← keep · target − a b."""
    count, rows, cols = target.shape
    if count == 1 or rows * cols >= _SMALL or not target.is_cpu:
        target.baddbmm_(a, b, beta=keep, alpha=-1)
    elif keep:
        target.sub_(torch.bmm(a, b))
    else:
        torch.neg(torch.bmm(a, b), out=target)


def _invert(parts: InversionViews, kept: Kept) -> None:
    """Extend the inverse from the rows after a panel to the panel."""
    parts.pivots.copy_(kept.pivots)
    if parts.rest.numel():
        parts.beside.copy_(torch.bmm(kept.beside, parts.rest, out=parts.side))
        if parts.mirror is not None:
            parts.mirror.copy_(parts.side)
    parts.pivots.copy_(torch.bmm(parts.rows, kept.transposed, out=parts.corner))
