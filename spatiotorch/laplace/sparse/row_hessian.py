"""The Hessian of nll among the entries of θ that act through the rows alone, such as coefficients and loadings.

Let f be a row's negative log likelihood, W its curvature in the row's inputs, C their covariance, and z as in the
gradient. With δ the shift of the inputs once the mode has followed θ, and δu the mode's own move, the Hessian is

    δᵀ ∇²(f + ½ ⟨C, W⟩ - (A z)ᵀ ∇f) δ + δuᵀ Q δu - ½ tr(Σ dH Σ dH).

Only the last term would take a factorization for each entry. Two guesses at it are offered. One is zero, which suits
entries that each touch a small share of the rows around a latent value. The other suits shifts that are alike in
correlated rows, and takes the change of C from one shift of all rows. The caller must check them.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from spatiotorch.laplace.engine import Guesses
from spatiotorch.laplace.likelihood_parts import Expansion
from spatiotorch.laplace.sparse.covariance import Covariance
from spatiotorch.laplace.sparse.joint import Joint
from spatiotorch.laplace.sparse.logdet_gradient import Volume
from spatiotorch.laplace.sparse.mode import Mode
from spatiotorch.laplace.sparse.shifts import Group, Shifts

STEP = 1e-3  # in standard deviations of an input, and on the raw scale of an entry
FEWEST_ENTRIES = 6  # fewer are differenced as quickly as the guesses are checked


class _Sample(NamedTuple):
    """`values` holds, for each row, f and ½ ⟨C, W⟩ - (A z)ᵀ ∇f."""

    values: Tensor
    expansion: Expansion


def hessian_by_rows(joint: Joint, mode: Mode, shifts: Shifts) -> Guesses | None:
    """None if it does not apply, or would save nothing. Call it without gradients."""
    if len(joint.parts) > 1 or joint.exact is not None or len(shifts.entries) < FEWEST_ENTRIES:
        return None
    rows, k = joint.observed.rows, joint.observed.rows.k
    compressed = shifts.compressed(joint.inputs(mode.point.u, mode.conditions)[0])
    linear, curved = _eligible(joint, shifts)
    groups = [shifts.groups[column] for column in (*linear, *curved)]
    entries, width = [int(entry) for group in groups for entry in group.entries], k + len(curved)
    if len(entries) < max(FEWEST_ENTRIES, width * (width + 1) / 4):
        return None
    # A group of a non-linear term counts as one more input of each row.
    moves = compressed.new_zeros(rows.n, width, len(groups))
    moves[:, :k, : len(linear)] = compressed[:, :, linear]
    moves[:, k:, len(linear) :].diagonal(dim1=1, dim2=2).fill_(1)
    stencil = _Stencil(joint, mode, shifts, groups[len(linear) :])
    of_kernel, of_volume = stencil.second_derivatives()
    index = torch.tensor(entries, device=moves.device)

    def among_entries(curvature: Tensor) -> tuple[Tensor, Tensor]:
        pulls = curvature @ moves
        block = shifts.products(groups, moves, pulls)[index[:, None], index]
        return block, shifts.forces(groups, pulls[:, :k])[:, index]

    block, force = among_entries(of_kernel)
    followed = -mode.covariance.solve(force)

    def after_following(curvature: Tensor) -> Tensor:
        own, pull = among_entries(curvature)
        values = joint.assemblies[0].assemble(curvature[:, :k, :k].contiguous())
        between = pull.T @ followed
        return own + between + between.T + followed.T @ joint.pattern.matvec(values, followed)

    without_trace = block + force.T @ followed + after_following(of_volume)
    matrices = [without_trace, *([without_trace + after_following(stencil.trace())] if rows.is_linear else [])]
    return Guesses(entries, [matrix.cpu() for matrix in matrices])


def _eligible(joint: Joint, shifts: Shifts) -> tuple[list[int], list[int]]:
    """The groups that leave the prior alone: of coefficients, and the larger ones of non-linear terms."""
    vector = shifts.vector
    with torch.enable_grad():
        conditions = joint.conditions()
        parts = [conditions.precision, conditions.rest[None], *([] if conditions.mean is None else [conditions.mean])]
        values = torch.cat(parts)
        # Uneven weights, so that no slopes cancel.
        elsewhere = vector.gradient(values @ torch.arange(1, len(values) + 1).to(values).sin()) != 0
    elsewhere[vector.entries_of(joint.observed.likelihood)] = True
    designs = joint.observed.rows.designs
    reading = {entry for slot, design, _ in designs if design.reads for entry in vector.entries_of(slot.term)}
    linear, curved = [], []
    for column, group in enumerate(shifts.groups):
        entries = group.entries.tolist()
        if elsewhere[group.entries].any():
            continue
        if reading.isdisjoint(entries) and all(vector.step_limits[entry] == torch.inf for entry in entries):
            linear.append(column)
        elif group.owner is not None:
            curved.append(column)
    return linear, curved


class _Stencil:
    """Central differences, row by row, in the rows' inputs and then in some groups of entries."""

    def __init__(self, joint: Joint, mode: Mode, shifts: Shifts, groups: list[Group]) -> None:
        self._joint, self._mode, self._vector, self._groups = joint, mode, shifts.vector, groups
        self._rows = rows = joint.observed.rows
        self._gathered = rows.gather(mode.point.u)
        self._covariances = joint.assemblies[0].covariances(mode.covariance.selected())
        with torch.enable_grad():
            slope = Volume(joint, mode.covariance, joint.inputs(mode.point.u, mode.conditions)).slope()
        self._adjoint = rows.gather(mode.covariance.solve(slope))
        spreads = self._covariances.diagonal(dim1=1, dim2=2).mean(0).sqrt().tolist()
        self._steps = [STEP * (spread or 1.0) for spread in spreads] + [STEP] * len(groups)
        self._sides = [(self._at({axis: 1}), self._at({axis: -1})) for axis in range(len(self._steps))]

    def second_derivatives(self) -> tuple[Tensor, Tensor]:
        """Of both of a sample's values, each of shape (rows, axes, axes)."""
        centre, steps, k = self._at({}), self._steps, self._rows.k
        bends = [up.values + down.values - 2 * centre.values for up, down in self._sides]
        total = centre.values.new_zeros(2, self._rows.n, len(steps), len(steps))
        for a, bend in enumerate(bends):
            total[:, :, a, a] = bend / steps[a] ** 2
        for a, b in combinations(range(len(steps)), 2):
            both = self._at({a: 1, b: 1}).values + self._at({a: -1, b: -1}).values - 2 * centre.values
            total[:, :, a, b] = total[:, :, b, a] = (both - bends[a] - bends[b]) / (2 * steps[a] * steps[b])
        # Most of the curvature of f cancels when the mode follows, so what is known more exactly replaces it.
        total[0, :, :k, :k] = centre.expansion.curvature
        for a, (up, down) in enumerate(self._sides[k:], k):
            slope = (up.expansion.gradient - down.expansion.gradient) / (2 * steps[a])
            total[0, :, a, :k] = total[0, :, :k, a] = slope
        return total[0], total[1]

    def trace(self) -> Tensor:
        """Each row's share of the last term, if an input shifted alike in all rows."""
        joint, assembly, k = self._joint, self._joint.assemblies[0], self._rows.k
        total = self._covariances.new_zeros(self._rows.n, len(self._steps), len(self._steps))
        changes = [(up.expansion.curvature - down.expansion.curvature) / 2 for up, down in self._sides[:k]]
        for a, change in enumerate(changes):
            if change.any():
                moved = Covariance(joint.analysis, self._mode.covariance.values + assembly.assemble(change), [])
                swing = assembly.covariances(moved.selected()) - self._covariances
                for b, other in enumerate(changes):
                    total[:, a, b] = (swing * other).sum((1, 2)) / (2 * self._steps[a] * self._steps[b])
        return (total + total.mT) / 2

    def _at(self, signs: Mapping[int, int]) -> _Sample:
        observed, k = self._joint.observed, self._rows.k
        with self._vector.restored() as theta:
            moved, inputs = theta.clone(), self._gathered.clone()
            for axis, sign in signs.items():
                if axis < k:
                    inputs[:, axis] += sign * self._steps[axis]
                else:
                    moved[self._groups[axis - k].entries] += sign * self._steps[axis]
            self._vector.set(moved)
            inputs += self._rows.constants()
            expansion, kernel = observed.expand(inputs), observed.kernel(inputs)
        volume = (self._covariances * expansion.curvature).sum((1, 2)) / 2 - (self._adjoint * expansion.gradient).sum(1)
        return _Sample(torch.stack([kernel, volume]), expansion)
