"""A cheap positive semi-definite stand-in for the Hessian of the objective in θ, to guide the optimiser.

It is the sum of three parts, none of which needs a factorization of H:

- for what shifts the predictor or the latent mean, the Gauss-Newton curvature with the latent values profiled out; for
  coefficients that is XᵀWX - XᵀWA Σ AᵀWX;
- for what changes the precision, the average information ½ r_kᵀ (Q⁻¹ - Σ) r_l with r_k = (∂Q/∂θ_k) (u - m);
- for the likelihood's parameters, the curvature at fixed latent values.

It decides only how fast the optimum is reached. Standard errors never come from it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from spatiotorch.laplace.curvature import absolute_curvature
from spatiotorch.laplace.likelihood_parts import Penalised
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.laplace.sparse.joint import Joint
from spatiotorch.laplace.sparse.mode import Mode
from spatiotorch.laplace.sparse.shifts import STEP, Shifts
from spatiotorch.nn.sharing import one_evaluation

MOST_CORRELATION = 0.85


class _Block(NamedTuple):
    """The information among some entries of θ, and for each the change in the gradient of j, or Σ times that."""

    entries: Tensor
    matrix: Tensor
    forces: Tensor


def _no_block(like: Tensor) -> _Block:
    return _Block(torch.zeros(0, dtype=torch.int64), like.new_zeros(0, 0), like.new_zeros(len(like), 0))


def sparse_information(joint: Joint, mode: Mode, moves: Shifts) -> Tensor:
    vector = moves.vector
    total = torch.zeros(len(vector), len(vector), dtype=torch.float64)
    with torch.no_grad():
        inputs = joint.inputs(mode.point.u, mode.conditions)[0]
        shifts, scales = _of_shifts(joint, mode, moves, inputs), _of_precisions(joint, mode, vector)
        for index, block, _ in (shifts, scales):
            total[index[:, None], index] += block.cpu()
        if not joint.observed.rows.is_linear:
            # What multiplies a field trades off against the field's standard deviation.
            between = _limited(shifts.matrix.cpu(), (shifts.forces.T @ scales.forces).cpu(), scales.matrix.cpu())
            total[shifts.entries[:, None], scales.entries] -= between
            total[scales.entries[:, None], shifts.entries] -= between.T
    return total


@torch.enable_grad()
def likelihood_information(joint: Joint, mode: Mode, vector: ParameterVector) -> Tensor:
    """The third part, which `sparse_information` leaves out."""
    observed = joint.observed
    if not (entries := vector.entries_of(observed.likelihood)):
        return torch.zeros(len(vector), len(vector), dtype=torch.float64)
    inputs = joint.inputs(mode.point.u, mode.conditions)[0].detach()
    with one_evaluation():
        return absolute_curvature(observed.kernel(inputs).sum() + observed.normaliser(), vector, entries)


def _limited(first: Tensor, between: Tensor, second: Tensor) -> Tensor:
    """`between` without canonical correlations near 1, which occur far from the optimum and make a step run away."""
    if not (between.numel() and all(block.isfinite().all() for block in (first, between, second))):
        return torch.zeros_like(between)
    (a, left), (b, right) = torch.linalg.eigh(first), torch.linalg.eigh(second)
    a, b = (values.abs().clamp_min(1e-12 * values.abs().max() + 1e-100).sqrt() for values in (a, b))
    u, correlations, v = torch.linalg.svd((left / a).T @ between @ (right / b), full_matrices=False)
    return (left * a) @ (u * torch.where(correlations < MOST_CORRELATION, correlations, 0.0)) @ v @ (right * b).T


def _of_shifts(joint: Joint, mode: Mode, moves: Shifts, inputs: Tensor) -> _Block:
    vector, entries, size = moves.vector, moves.entries, joint.layout.full_size
    if not entries:
        return _no_block(mode.point.u)
    mean_moves: dict[int, Tensor] = {}
    for slot, _, _ in joint.observed.rows.designs:
        for entry in vector.entries_of(slot.term) if slot.term.latent_mean() is not None else ():
            with vector.nudged(entry, STEP):
                mean_moves[entry] = (joint.layout.mean() - mode.conditions.mean) / STEP  # type: ignore[operator]
    shifts, curvature = moves.compressed(inputs), mode.point.expansions[0].curvature
    pulls = curvature * shifts if inputs.shape[1] == 1 else curvature @ shifts
    index = torch.tensor(entries, device=inputs.device)
    block = moves.products(moves.groups, shifts, pulls)[index[:, None], index]
    force = moves.forces(moves.groups, pulls)[:, index]
    for position, penalty in enumerate(joint.parts):
        if isinstance(penalty, Penalised):
            more_block, more_force = _of_penalty(penalty, position, mode, vector, entries)
            block, force = block + more_block, force + more_force
    if mean_moves or joint.exact is not None:
        zeros = inputs.new_zeros(size)
        latent = -torch.stack([mean_moves.get(entry, zeros) for entry in entries], dim=1)
        if joint.exact is not None:
            latent = latent + joint.exact.shifts(moves.expanded(shifts[:, 0])[:, index], size)
        prior_force = joint.prior_pattern.matvec(mode.conditions.precision, latent)
        block, force = block + latent.T @ prior_force, force + prior_force
    return _Block(torch.tensor(entries), block - force.T @ mode.covariance.solve(force), force)


def _of_penalty(
    penalty: Penalised, position: int, mode: Mode, vector: ParameterVector, entries: list[int]
) -> tuple[Tensor, Tensor]:
    """The second derivatives of cost(T, θ), among the entries and between them and the latent values."""
    rows, expansion = penalty.rows, mode.point.expansions[position]
    assert expansion.low_rank is not None
    gathered = rows.gather(mode.point.u)
    inputs = gathered + mode.conditions.constants[position]
    eta, totals = rows.predictors(inputs), penalty.totals(inputs)
    slope, bend = penalty.cost_derivatives(totals)
    columns = []
    for entry in entries:
        with vector.nudged(entry, STEP):
            moved = gathered + rows.constants()
            of_eta = (rows.predictors(moved) - eta).reshape(rows.n, -1)
            columns.append((of_eta, penalty.totals(moved) - totals, penalty.cost_derivatives(totals)[0] - slope))
    shifts, of_totals, of_slope = (torch.stack(changes, dim=-1) / STEP for changes in zip(*columns, strict=True))
    pulls, swings = expansion.curvature[:, :, : rows.n_predictors] @ shifts, bend @ of_totals + of_slope
    with torch.enable_grad():
        own = absolute_curvature(penalty.cost(totals), vector, entries)[entries][:, entries].to(totals.device)
    block = shifts.flatten(0, 1).T @ pulls[:, : rows.n_predictors].flatten(0, 1)
    block = block + of_totals.T @ swings + of_slope.T @ of_totals + own
    return block, rows.scatter(pulls) + expansion.low_rank.basis @ swings


def _of_precisions(joint: Joint, mode: Mode, vector: ParameterVector) -> _Block:
    blocks = [(precision, place, vector.entries_of(precision)) for _, _, precision, place in joint.layout.blocks]
    entries = sorted({entry for _, _, own in blocks for entry in own})
    centred = mode.conditions.centred(mode.point.u)
    if not entries:
        return _no_block(centred)
    with one_evaluation():
        products = [precision.multiply(centred[place]) for precision, place, _ in blocks]
    forces = centred.new_zeros(len(centred), len(entries))
    for column, entry in enumerate(entries):
        with vector.nudged(entry, STEP), one_evaluation():
            for (precision, place, own), before in zip(blocks, products, strict=True):
                if entry in own:
                    torch.sub(precision.multiply(centred[place]), before, out=forces[place, column])
    moves = mode.covariance.solve(forces.div_(STEP))
    solved = -moves
    with one_evaluation():
        for precision, place, own in blocks:
            if own:
                solved[place].add_(precision.solve(forces[place]))
    return _Block(torch.tensor(entries), forces.T @ solved / 2, moves)
