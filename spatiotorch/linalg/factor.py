"""The numeric phase: a multifrontal Cholesky factorization in batched dense torch calls.

Each step eliminates a panel of k pivots from fronts [[A, Bᵀ], [B, C]], of shape (count, k + r, k + r):

    A = L Lᵀ,   W = L⁻¹,   V = B Wᵀ,   C ← C − V Vᵀ,   and keeps P = [W; −V W], of shape (count, k + r, k).

P holds the panel's columns of the inverse of its elimination step, so that all the rest is products:

    forward      [y₁; b₂] ← [0; b₂] + P b₁
    backward     x₁ = Pᵀ [y₁; x₂]
    inverse      Σ₂₁ = Σ₂₂ P₂,   Σ₁₁ = Pᵀ [W; Σ₂₁]
"""

from typing import final

import torch
from torch import Tensor

from spatiotorch.errors import InputError, NotPositiveDefiniteError
from spatiotorch.linalg.checks import check_operand
from spatiotorch.linalg.exchange import add_to_parents, take_from_parents
from spatiotorch.linalg.memory import allocate
from spatiotorch.linalg.plan import Panel, Plan

# Rows of a Schur complement updated in one product on the CPU, where skipping the upper triangle pays for the calls.
_STRIP = 128
# Under this many entries a front, a copy costs less than torch's loop over the fronts of a strided result.
_SMALL = 3000


@final
class Factor:
    """The Cholesky factor of H, made by `Solver.factor`. Nothing here is differentiable.

    `logdet` is log det H, as a tensor without dimensions.
    """

    def __init__(self, plan: Plan | None, values: Tensor) -> None:
        # A matrix without rows has no plan.
        self._plan = plan
        self._panels: list[tuple[Panel, Tensor]] = []
        self.logdet = values.new_zeros(()) if plan is None else self._factorize(plan, values.detach())

    def _factorize(self, plan: Plan, values: Tensor) -> Tensor:
        stored, workspace = allocate(plan.stored, values.device), allocate(plan.workspace, values.device)
        entries = torch.cat([values, values.new_ones(1)]).index_select(0, plan.sources)
        failures = []
        for group in plan.groups:
            for opened in group.opens:
                workspace[opened].zero_()
            workspace.index_add_(0, group.targets, entries[group.entries])
            block = workspace[group.block].view(group.count, group.rows, group.rows)
            for panel in group.panels:
                kept = stored[panel.stored].view(group.count, -1, panel.stop - panel.start)
                failures.append(_eliminate(block, panel, kept, plan.identity))
                self._panels.append((panel, kept))
            if group.rows > group.pivots:
                add_to_parents(workspace, group, block)
        logdet = -2 * stored.index_select(0, plan.diagonal).log().sum()
        # A NaN or an infinity anywhere in H reaches a pivot, so one look at the device covers every failure.
        if torch.cat(failures).any() | ~logdet.isfinite():
            raise NotPositiveDefiniteError("The matrix is not positive definite, or has entries that are not finite.")
        return logdet

    def solve(self, b: Tensor) -> Tensor:
        """H⁻¹ b, for b of shape (n,) or (n, m)."""
        return self._substitute(b, forward=True)

    def colour(self, noise: Tensor) -> Tensor:
        """Turn standard normal noise, of shape (n,) or (n, m), into draws with covariance H⁻¹."""
        return self._substitute(noise, forward=False)

    def _substitute(self, b: Tensor, forward: bool) -> Tensor:
        plan = self._plan
        check_operand(b, 0 if plan is None else plan.size)
        if b.device != self.logdet.device:
            raise InputError(f"The factor is on {self.logdet.device}, but the right-hand side is on {b.device}.")
        if plan is None or b.numel() == 0:
            return torch.zeros_like(b)
        columns = b.shape[1:]
        width = columns.numel()
        both = b.new_zeros(2 * plan.slots, *columns)
        x = both[plan.slots :]
        (both if forward else x).index_copy_(0, plan.slot_of_row, b.detach())
        if forward:
            for panel, kept in self._panels:
                product = torch.bmm(kept, both[panel.slots].view(len(kept), -1, width))
                both.index_add_(0, panel.forward, product.view(-1, *columns))
        for panel, kept in reversed(self._panels):
            known = x.index_select(0, panel.backward).view(len(kept), -1, width)
            torch.bmm(kept.mT, known, out=x[panel.slots].view(len(kept), -1, width))
        return x.index_select(0, plan.slot_of_row).view(b.shape)

    def selected_inverse(self) -> Tensor:
        """The entries of H⁻¹ on the solver's pattern, in its order."""
        plan, device = self._plan, self.logdet.device
        if plan is None:
            return self.logdet.new_zeros(0)
        workspace, entries = allocate(plan.workspace, device), allocate(len(plan.sources), device)
        panels = reversed(self._panels)
        for group in reversed(plan.groups):
            block = workspace[group.block].view(group.count, group.rows, group.rows)
            if group.rows > group.pivots:
                take_from_parents(workspace, group, block)
            for _ in group.panels:
                panel, kept = next(panels)
                _invert(block, panel, kept, mirror=group.has_children or panel.start > 0)
            torch.index_select(workspace, 0, group.targets, out=entries[group.entries])
        return entries.index_select(0, plan.positions)


def _eliminate(block: Tensor, panel: Panel, kept: Tensor, identity: Tensor) -> Tensor:
    """Eliminate a panel in place and write P to `kept`. The result is not zero for a front that failed."""
    start, stop = panel.start, panel.stop
    width, rest = stop - start, block.shape[1] - stop
    lower, failed = torch.linalg.cholesky_ex(block[:, start:stop, start:stop])
    inverse = torch.linalg.solve_triangular(lower, identity[:width, :width], upper=False)
    kept[:, :width] = inverse
    if rest:
        below = torch.bmm(block[:, stop:, start:stop], inverse.mT)
        _subtract_product(kept[:, width:], below, inverse, keep=0)
        strips = max(1, rest // _STRIP) if block.is_cpu else 1
        for strip in range(strips):
            low, high = rest * strip // strips, rest * (strip + 1) // strips
            target = block[:, stop + low : stop + high, stop : stop + high]
            _subtract_product(target, below[:, low:high], below[:, :high].mT, keep=1)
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


def _invert(block: Tensor, panel: Panel, kept: Tensor, mirror: bool) -> None:
    """Extend the inverse from the rows after a panel to the panel, with the upper triangle if it will be read."""
    start, stop = panel.start, panel.stop
    inverse = kept[:, : stop - start]
    corner = torch.bmm(inverse.mT, inverse)
    if block.shape[1] > stop:
        multipliers = kept[:, stop - start :]
        side = torch.bmm(block[:, stop:, stop:], multipliers)
        corner.baddbmm_(multipliers.mT, side)
        block[:, stop:, start:stop] = side
        if mirror:
            block[:, start:stop, stop:] = side.mT
    block[:, start:stop, start:stop] = corner
