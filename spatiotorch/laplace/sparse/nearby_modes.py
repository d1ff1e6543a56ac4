"""The modes at several values of θ close to a known one, whose Hessians go through the solver together."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import compress

import torch
from torch import Tensor

from spatiotorch.errors import NumericalError
from spatiotorch.laplace.likelihood_parts import LowRank
from spatiotorch.laplace.sparse.covariance import Covariance
from spatiotorch.laplace.sparse.joint import Conditions, Joint, Point
from spatiotorch.laplace.sparse.mode import Mode
from spatiotorch.nn.sharing import one_evaluation

MOST_ROUNDS = 4


@torch.no_grad()
def modes_near(
    joint: Joint, origin: Mode, setters: Sequence[Callable[[], None]], tolerance: float
) -> list[Mode | None]:
    """None where the steps with the origin's factor have not come within `tolerance`: the usual search goes there."""
    with suppress(NumericalError, torch.linalg.LinAlgError):
        conditions = []
        for set_parameters in setters:
            set_parameters()
            conditions.append(joint.conditions(with_rest=False))
        points, rounds = _approached(joint, origin, setters, conditions, tolerance)
        gradients = torch.stack([point.gradient for point in points])
        covariances, steps = _factored(joint, origin, list(map(joint.hessian, points, conditions)), gradients)
        found = zip(points, conditions, covariances, steps, strict=True)
        modes = [Mode(*parts, rounds + 1, origin.is_quadratic) for parts in found]
        is_near = ((gradients * steps).sum(1) <= tolerance).tolist()
        return [mode if near else None for mode, near in zip(modes, is_near, strict=True)]
    return [None] * len(setters)


def _factored(
    joint: Joint, origin: Mode, hessians: list[tuple[Tensor, list[LowRank]]], gradients: Tensor
) -> tuple[list[Covariance], Tensor]:
    """Each Hessian's covariance, and its Newton step. Under a Gaussian likelihood some are the origin's own."""
    analysis, is_whole = joint.analysis, len(joint.parts) == 1
    covariances, new = [origin.covariance] * len(hessians), list(range(len(hessians)))
    if origin.is_quadratic and is_whole:
        differs = torch.stack([(values != origin.covariance.values).any() for values, _ in hessians]).tolist()
        new = list(compress(new, differs))
    if new:
        factors = analysis.solver.factor_each(torch.stack([analysis.free_entries(hessians[i][0]) for i in new]))
        for i, factor in zip(new, factors.members, strict=True):
            covariances[i] = Covariance(analysis, *hessians[i], factor=factor)
        if len(new) == len(hessians) and analysis.is_plain and is_whole:
            return covariances, factors.solve(gradients)
    return covariances, torch.stack([own.solve(row) for own, row in zip(covariances, gradients, strict=True)])


def _approached(
    joint: Joint, origin: Mode, setters: Sequence[Callable[[], None]], conditions: list[Conditions], tolerance: float
) -> tuple[list[Point], int]:
    """The points after some rounds of steps with the origin's factor, and the number of rounds."""

    def points_at(latent: Iterable[Tensor]) -> list[Point]:
        points = []
        for set_parameters, own, u in zip(setters, conditions, latent, strict=True):
            set_parameters()
            with one_evaluation():
                points.append(joint.at(joint.with_exact(u, own), own))
        return points

    points, rounds, last = points_at([origin.point.u - origin.step] * len(setters)), 0, 1.0
    while rounds < MOST_ROUNDS:
        gradients = torch.stack([point.gradient for point in points], dim=1)
        steps = origin.covariance.solve(gradients)
        decrement = float((gradients * steps).sum(0).max())
        points, rounds = points_at(torch.stack([point.u for point in points]) - steps.T), rounds + 1
        # As in `find_mode`, the last rate of progress says whether this will do.
        if not decrement * max(decrement / last, 1e-8) >= tolerance / 10:
            break
        last = decrement
    return points, rounds
