"""The inner loop: the latent values that minimise the joint density at given parameters.

Steps are quasi-Newton, with the last factorization as the first guess of the Hessian, because a solve costs far less
than a factorization. The Hessian is factored afresh when progress slows, and always at the mode itself.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from spatiotorch.errors import NotPositiveDefiniteError, NumericalError
from spatiotorch.laplace.sparse.covariance import Covariance
from spatiotorch.laplace.sparse.joint import Conditions, Joint, Point
from spatiotorch.laplace.tolerances import FINEST, MAX_ITERATIONS, ROUNDING
from spatiotorch.linalg.factor import not_positive_definite

SLOWEST_PROGRESS = 0.25  # the old factor is kept while each step cuts the Newton decrement to this share


@dataclass(frozen=True)
class Mode:
    """The result: `covariance` is exact at `point`, and `step` is the Newton step that was too small to take."""

    point: Point
    conditions: Conditions
    covariance: Covariance
    step: Tensor
    iterations: int
    is_quadratic: bool  # as far as could be seen, the Hessian does not depend on the latent values

    def holds_at(self, joint: Joint, conditions: Conditions) -> bool:
        """Whether this is the mode, as exactly as can be, at the model's present parameters."""
        point = self.point
        if point.gradient @ self.step > FINEST:
            return False
        again = joint.at(joint.with_exact(point.u, conditions), conditions)
        curvatures = (
            torch.equal(a.curvature, b.curvature) for a, b in zip(again.expansions, point.expansions, strict=True)
        )
        same_prior = torch.equal(conditions.precision, self.conditions.precision)
        return same_prior and torch.equal(again.gradient, point.gradient) and all(curvatures)


def find_mode(joint: Joint, conditions: Conditions, previous: Mode | Tensor | None, tolerance: float) -> Mode:
    """Stops when the Newton decrement gᵀ H⁻¹ g, the squared distance in standard deviations, is below `tolerance`."""
    point = _first_point(joint, conditions, previous)
    covariance = previous.covariance if isinstance(previous, Mode) else None
    is_quadratic = isinstance(previous, Mode) and previous.is_quadratic
    refactor, last, last_fresh = covariance is None or is_quadratic, math.inf, math.inf
    stalls, last_value = 0, math.inf
    has_summaries = joint.layout.full_size > joint.layout.size
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    looks_ahead, is_settling = not point.u.is_cpu and joint.observed.rows.is_linear, False
    for iteration in range(1, MAX_ITERATIONS + 1):
        fresh = exact = refactor
        history = [] if refactor else history
        plan = partial(_planned, joint, conditions, point, history, looks_ahead and not is_settling, iteration == 1)
        try:
            if refactor:
                covariance = joint.covariance(point, conditions, known=covariance if is_quadratic else None)
            assert covariance is not None
            step, decrement, trial, is_level = plan(covariance)
        except NotPositiveDefiniteError:
            covariance, exact = joint.covariance(point, conditions, convex=True), False
            step, decrement, trial, is_level = plan(covariance)
        if fresh:
            # A badly conditioned Hessian leaves more rounding in the decrement, which shows as a lack of progress.
            stalls = stalls + 1 if last_fresh / 4 <= decrement and point.value > last_value - 1e-4 else 0
            if decrement <= tolerance or (stalls and decrement < ROUNDING) or (stalls > 3 and decrement < 1e-6):
                if not exact:
                    raise NotPositiveDefiniteError("The Hessian has no Cholesky factor where the latent values settle.")
                return Mode(point, conditions, covariance, step, iteration, is_quadratic)
            if stalls > 8:
                raise NumericalError("Rounding errors keep the latent values from settling.")
            last_fresh, last_value = decrement, point.value
        elif not decrement > tolerance / 4:
            refactor = is_settling = True
            continue
        correction = _second_order_step(joint, conditions, point, covariance, step, decrement)
        moved = _line_search(joint, conditions, point, step, correction, decrement, 60 if fresh else 3, trial)
        if moved is None and fresh:
            raise NumericalError("No step improves the latent values.")
        if moved is not None and iteration == 1 and decrement > ROUNDING:
            is_quadratic = is_level if moved is trial else bool(_is_level(point, moved))
        # An old factor is worth keeping longer far from the mode, where a new one would soon be stale too, and with
        # summaries, for each of which a new one takes a solve.
        slowest = 2.5 * SLOWEST_PROGRESS if decrement > 1 or has_summaries else SLOWEST_PROGRESS
        refactor = moved is None or is_quadratic or decrement > slowest * last
        # If the decrement falls as it has, or as Newton's does, another solve would only confirm that this will do.
        rate = decrement / last if math.isfinite(last) else max(decrement, 1e-8)
        is_settling = decrement * rate < tolerance / 10 or (is_quadratic and moved is not None)
        refactor = refactor or is_settling
        last = math.inf if refactor else decrement
        if moved is not None:
            if not refactor:
                change, swing = moved.u - point.u, moved.gradient - point.gradient
                # An infinite bend leaves the pair without effect, and spares a device's host the wait to know.
                history.append((change, swing, (bend := change @ swing).where(bend > 0, math.inf)))
            point = moved
    raise NumericalError(f"The latent values did not settle in {MAX_ITERATIONS} steps.")


def _planned(
    joint: Joint,
    conditions: Conditions,
    point: Point,
    history: list[tuple[Tensor, Tensor, Tensor]],
    looks_ahead: bool,
    is_first: bool,
    covariance: Covariance,
) -> tuple[Tensor, float, Point | None, bool]:
    """The step and its decrement; and, looking ahead, the point after it and if a first step keeps the curvature.

    All that the host needs of an iteration comes in one read.
    """
    step = _quasi_newton_step(covariance, point.gradient, history)
    numbers = [covariance.logdet, point.gradient @ step]
    trial = joint.at(point.u - step, conditions) if looks_ahead else None
    numbers += [_is_level(point, trial)] if trial is not None and is_first else []
    read = (trial or point).read_with(*numbers)
    if not math.isfinite(read[0]):
        raise not_positive_definite()
    return step, read[1], trial, any(read[2:])


def _is_level(point: Point, other: Point) -> Tensor:
    return (point.expansions[0].curvature == other.expansions[0].curvature).all()


def _first_point(joint: Joint, conditions: Conditions, previous: Mode | Tensor | None) -> Point:
    guess = _predicted(joint, conditions, previous) if isinstance(previous, Mode) else previous
    for u in [joint.origin(conditions)] if guess is None else [guess, joint.origin(conditions)]:
        point = joint.at(joint.with_exact(u, conditions), conditions)
        if math.isfinite(*point.read_with(point.gradient.sum())) and math.isfinite(point.value):
            return point
    raise NumericalError("The joint density is not finite at these parameter values.")


def _predicted(joint: Joint, conditions: Conditions, previous: Mode) -> Tensor:
    """The last mode, moved to make up for a large change in c(θ) before the likelihood can exponentiate it."""
    u = previous.point.u - previous.step
    change = conditions.constants[0] - previous.conditions.constants[0]
    if previous.is_quadratic or joint.exact is not None or not change.abs().max() > 0.1:
        return u
    pull = (previous.point.expansions[0].curvature * change[:, None, :]).sum(2)
    return u - previous.covariance.solve(joint.observed.rows.scatter(pull))


def _quasi_newton_step(
    covariance: Covariance, gradient: Tensor, history: list[tuple[Tensor, Tensor, Tensor]]
) -> Tensor:
    """The two-loop recursion of L-BFGS."""
    shares = []
    for change, gradient_change, bend in reversed(history):
        shares.append(change @ gradient / bend)
        gradient = gradient.addcmul(shares[-1], gradient_change, value=-1)
    step = covariance.solve(gradient)
    for (change, gradient_change, bend), share in zip(history, reversed(shares), strict=True):
        step = step.addcmul(share.addcdiv(gradient_change @ step, bend, value=-1), change)
    return step


def _second_order_step(
    joint: Joint, conditions: Conditions, point: Point, covariance: Covariance, step: Tensor, decrement: float
) -> Tensor | None:
    """The move that undoes a non-linear predictor's second-order change along `step`, to follow a curved valley."""
    rows, expansion = joint.observed.rows, point.expansions[0]
    if expansion.jacobian is None or decrement < 1e-2:
        return None
    inputs, move = rows.gather(point.u) + conditions.constants[0], rows.gather(step)
    excess = (rows.predictors(inputs - move) - rows.predictors(inputs)).reshape(rows.n, -1)
    excess = excess + (expansion.jacobian * move[:, None]).sum(2)
    pull = (expansion.curvature[:, :, : rows.n_predictors] * excess[:, None]).sum(2)
    if (pull[:, : rows.n_predictors] * excess).sum() < 0.01 * decrement:
        return None
    return covariance.solve(rows.scatter(pull))


def _line_search(
    joint: Joint,
    conditions: Conditions,
    point: Point,
    step: Tensor,
    correction: Tensor | None,
    decrement: float,
    tries: int,
    trial: Point | None,
) -> Point | None:
    """Along the curve u - length * step - length² * correction. `trial` is the point at full length, if it is known."""
    length = 1.0
    slack = ROUNDING + 1e-12 * abs(point.value)
    for _ in range(tries):
        if trial is None or length < 1:
            u = torch.add(point.u, step, alpha=-length)
            trial = joint.at(u if correction is None else torch.add(u, correction, alpha=-(length**2)), conditions)
        if trial.value <= point.value - 1e-4 * length * decrement + slack:
            return trial
        # The minimum of the parabola through both values, kept within a tenth and a half of this length.
        excess = trial.value - point.value + length * decrement
        length *= min(0.5, max(0.1, length * decrement / (2 * excess))) if 0 < excess < math.inf else 0.1
    return None
