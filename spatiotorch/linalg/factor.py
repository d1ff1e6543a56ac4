"""The numeric phase: a multifrontal Cholesky factorization in batched dense torch calls.

Each step eliminates a panel of k pivots from fronts [[A, B], [Bᵀ, C]], of shape (count, k + r, k + r):

    A = L Lᵀ,   W = L⁻¹,   V = W B,   C ← C − Vᵀ V,   and keeps P = [Wᵀ, −Wᵀ V], of shape (count, k, k + r).

P holds the panel's rows of the inverse of its elimination step, so that all the rest is products:

    forward      [y₁; b₂] ← [0; b₂] + Pᵀ b₁
    backward     x₁ = P [y₁; x₂]
    inverse      Σ₁₂ = P₂ Σ₂₂,   Σ₁₁ = [Wᵀ, Σ₁₂] Pᵀ

The work is in upper triangles, because products with wide results are the faster ones.
"""

from contextlib import AbstractContextManager, nullcontext
from itertools import islice
from typing import final

import torch
from torch import Tensor

from spatiotorch.errors import InputError, NotPositiveDefiniteError
from spatiotorch.linalg.checks import check_operand
from spatiotorch.linalg.constant import Constant
from spatiotorch.linalg.exchange import add_to_parents, take_from_parents
from spatiotorch.linalg.memory import allocate
from spatiotorch.linalg.plan import Panel, Plan

# Rows of a Schur complement updated in one product on the CPU, where skipping the lower triangle pays for the calls.
_STRIP = 128
# Under this many entries a front, a copy costs less than torch's loop over the fronts of a strided result.
_SMALL = 1500

# Each panel with its P and Pᵀ.
Panels = list[tuple[Panel, Tensor, Tensor]]


@final
class Factor(Constant):
    """The Cholesky factor of H, made by `Solver.factor`. Nothing here is differentiable.

    `logdet` is log det H, as a tensor without dimensions.
    """

    def __init__(self, plan: Plan | None, values: Tensor) -> None:
        super().__init__()
        # A matrix without rows has no plan.
        self._plan = plan
        self._panels: Panels = []
        logdet = values.new_zeros(())
        if plan is not None:
            with _lean(values), plan.workspace() as workspace:
                self._panels, logdet = _factorize(plan, values.detach(), workspace)
        self.logdet = logdet.clone()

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
        with _lean(b):
            x = _substitute(plan, self._panels, b.detach(), forward)
        return x.index_select(0, plan.slot_of_row).view(b.shape)

    def selected_inverse(self) -> Tensor:
        """The entries of H⁻¹ on the solver's pattern, in its order."""
        plan = self._plan
        if plan is None:
            return self.logdet.new_zeros(0)
        with _lean(self.logdet), plan.workspace() as workspace:
            entries = _select_inverse(plan, self._panels, workspace)
        return entries.index_select(0, plan.positions)


def _lean(operand: Tensor) -> AbstractContextManager[object]:
    """Skip autograd's bookkeeping, a large share of a small call. Results must be copied out afterwards."""
    return torch.inference_mode() if operand.is_cpu else nullcontext()


def _factorize(plan: Plan, values: Tensor, workspace: Tensor) -> tuple[Panels, Tensor]:
    stored = allocate(plan.stored, values.device)
    entries = torch.cat([values, values.new_ones(1)]).index_select(0, plan.sources)
    panels, failures = [], []
    for group in plan.groups:
        for opened in group.opens:
            workspace[opened].zero_()
        workspace.index_add_(0, group.targets, entries[group.entries])
        block = workspace[group.block].view(group.count, group.rows, group.rows)
        for panel in group.panels:
            kept = stored[panel.stored].view(group.count, panel.stop - panel.start, -1)
            failures.append(_eliminate(block, panel, kept, plan.identity))
            panels.append((panel, kept, kept.mT))
        if group.rows > group.pivots:
            add_to_parents(workspace, group, block)
    logdet = -2 * stored.index_select(0, plan.diagonal).log().sum()
    # A NaN or an infinity anywhere in H reaches a pivot, so one look at the device covers every failure.
    if torch.cat(failures).any() | ~logdet.isfinite():
        raise NotPositiveDefiniteError("The matrix is not positive definite, or has entries that are not finite.")
    return panels, logdet


def _substitute(plan: Plan, panels: Panels, b: Tensor, forward: bool) -> Tensor:
    """The solution, by slots. A single vector multiplies from the left, which MKL does three times as fast."""
    width = b.shape[1:].numel()
    tail = () if width == 1 else (width,)
    both = b.new_zeros(2 * plan.slots, *tail)
    x = both[plan.slots :]
    (both if forward else x).index_copy_(0, plan.slot_of_row, b.reshape(-1, *tail))
    for panel, kept, transposed in panels if forward else ():
        count, known = kept.shape[0], both[panel.slots]
        product = known.view(count, 1, -1).bmm(kept) if width == 1 else transposed.bmm(known.view(count, -1, width))
        both.index_add_(0, panel.forward, product.view(-1, *tail))
    for panel, kept, transposed in reversed(panels):
        count, known = kept.shape[0], x.index_select(0, panel.backward)
        if width == 1:
            torch.bmm(known.view(count, 1, -1), transposed, out=x[panel.slots].view(count, 1, -1))
        else:
            torch.bmm(kept, known.view(count, -1, width), out=x[panel.slots].view(count, -1, width))
    return x


def _select_inverse(plan: Plan, panels: Panels, workspace: Tensor) -> Tensor:
    entries = allocate(plan.sources.numel(), workspace.device)
    backwards = reversed(panels)
    for group in reversed(plan.groups):
        block = workspace[group.block].view(group.count, group.rows, group.rows)
        if group.rows > group.pivots:
            take_from_parents(workspace, group, block)
        for panel, kept, _ in islice(backwards, len(group.panels)):
            _invert(block, panel, kept, mirror=group.has_children or panel.start > 0)
        torch.index_select(workspace, 0, group.targets, out=entries[group.entries])
    return entries


def _eliminate(block: Tensor, panel: Panel, kept: Tensor, identity: Tensor) -> Tensor:
    """Eliminate a panel in place and write P to `kept`. The result is not zero for a front that failed."""
    start, stop = panel.start, panel.stop
    width, rest = stop - start, block.shape[1] - stop
    lower, failed = torch.linalg.cholesky_ex(block[:, start:stop, start:stop].mT)
    inverse = torch.linalg.solve_triangular(lower, identity[:width, :width], upper=False)
    kept[:, :, :width] = inverse.mT
    if rest:
        beside = torch.bmm(inverse, block[:, start:stop, stop:])
        _subtract_product(kept[:, :, width:], inverse.mT, beside, keep=0)
        strips = max(1, rest // _STRIP) if block.is_cpu else 1
        for strip in range(strips):
            low, high = rest * strip // strips, rest * (strip + 1) // strips
            target = block[:, stop + low : stop + high, stop + low :]
            _subtract_product(target, beside[:, :, low:high].mT, beside[:, :, low:], keep=1)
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
    """Extend the inverse from the rows after a panel to the panel, with the lower triangle if it will be read."""
    start, stop = panel.start, panel.stop
    width = stop - start
    rows = block[:, start:stop, start:]
    rows[:, :, :width] = kept[:, :, :width]
    if block.shape[1] > stop:
        side = torch.bmm(kept[:, :, width:], block[:, stop:, stop:])
        rows[:, :, width:] = side
        if mirror:
            block[:, stop:, start:stop] = side.mT
    rows[:, :, :width] = torch.bmm(rows, kept.mT)
