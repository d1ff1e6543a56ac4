"""A quasi-Newton optimiser that starts from the information matrix and ends by measuring the Hessian."""

import inspect
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from spatiotorch.errors import NumericalError
from spatiotorch.flags import require_flags
from spatiotorch.laplace.module import Laplace
from spatiotorch.laplace.tolerances import FINEST
from spatiotorch.nn.torch_layers import set_evaluation_mode
from spatiotorch.training.optim.bfgs import initial_hessian, limited_step, updated
from spatiotorch.training.optim.hessian import Curvature, measure_curvature, whitening
from spatiotorch.training.optim.objective import Closure, Evaluation, Objective
from spatiotorch.training.optim.plain_state import converted

TOLERANCE = 2e-6  # the Newton decrement, a squared distance in standard errors, at which to measure the Hessian
CLOSE_ENOUGH = 1e-4  # the decrement by the measured Hessian up to which that Hessian stands for the optimum's
ROUGHEST = 0.1  # the tolerance of the search for the mode while the optimum is far away
STALE = 0.5  # a fall in the objective after which the information is computed again
OFF_BOUND = 0.05  # the raw distance from a bound at which to ask whether the objective rises towards it
MAX_MEASUREMENTS = 4
# All that the search has learnt, which a checkpoint keeps beside its point.
_MEMORY = (
    *("finished", "decrement", "at_bound", "without_effect", "rough_root", "_releases", "_information", "_measured"),
    *("_pairs", "_measurements", "_age", "_tolerance", "_next"),
)


class InformationNewton(torch.optim.Optimizer):
    """Minimises a `Laplace` module. Call `step` until `finished`; any closure must return `laplace()` as it is.

    A point where the model cannot be evaluated only shortens the step. A parameter that reaches a bound is held there,
    and released if the objective turns out to fall away from it. A step puts the model in evaluation mode.

    Attributes:
        at: the best point so far.
        at_bound, without_effect: which entries of θ lie on a bound, and which have no effect because of that.
        curvature: the Hessian at the end, unless `standard_errors` is False.
        rough_root: at the end, a square root of the inverse information: enough to tell a huge standard error.
        decrement: the squared length of the remaining Newton step, in standard errors.
    """

    at: Evaluation
    rough_root: np.ndarray
    _next: tuple[np.ndarray, np.ndarray]

    def __init__(self, laplace: Laplace, *, standard_errors: bool = True) -> None:
        # A torch optimiser refuses an empty list, but a model may have nothing to estimate.
        require_flags(standard_errors=standard_errors)
        super().__init__([{"params": list(laplace.parameters())}], {})
        self.objective = Objective(laplace)
        self.standard_errors = standard_errors
        self.steps = 0
        self._closure: Closure | None = None
        self._engine: object = None
        self._loaded: dict[str, Any] | None = None
        self._forget()

    def _forget(self) -> None:
        self.finished, self.decrement = False, np.inf
        self.curvature: Curvature | None = None
        size = len(self.objective.vector)
        self.at_bound, self.without_effect = np.zeros(size, dtype=bool), np.zeros(size, dtype=bool)
        self._releases = np.zeros(size, dtype=int)
        self._information: np.ndarray | None = None
        self._measured: np.ndarray | None = None
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []
        self._measurements, self._age, self._tolerance = 0, 0, TOLERANCE

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # Torch hides this method from its compiler, and takes two seconds to import the compiler for that.
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only, so that `torch.load` reads it with `weights_only`."""
        return super().state_dict() | {"search": converted(self._search(), np.ndarray, torch.tensor)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """The next step goes on as it would have, if the model then has the values that it had."""
        super().load_state_dict({key: value for key, value in state_dict.items() if key != "search"})
        self.resume(converted(state_dict.get("search"), torch.Tensor, lambda tensor: tensor.cpu().numpy().copy()))

    def resume(self, search: dict[str, Any] | None) -> None:
        self._loaded, self._engine = search, None
        self.steps, self.objective.evaluations = (0, 0) if search is None else (search["steps"], search["evaluations"])

    def _search(self) -> dict[str, Any] | None:
        if self._engine is None:
            return self._loaded
        return {
            "theta": self.at.theta,
            "value": self.at.value,
            "tolerance": self.at.tolerance,
            "steps": self.steps,
            "evaluations": self.objective.evaluations,
            "memory": {name: getattr(self, name) for name in _MEMORY if hasattr(self, name)},
            "curvature": None if self.curvature is None else asdict(self.curvature),
        }

    def __getstate__(self) -> dict[str, Any]:
        """The mode belongs to the engine, which a copy builds anew."""
        own = {name: getattr(self, name) for name in ("objective", "standard_errors", "steps", "curvature")}
        own |= {name: getattr(self, name) for name in _MEMORY if hasattr(self, name)}
        return super().__getstate__() | own | {"_closure": None, "_engine": None, "_loaded": self._search()}

    def step(self, closure: Closure | None = None) -> Any:
        self._closure = closure
        with self.objective.working():
            is_planned = self._take_up()
            try:
                if is_planned and not self.finished:
                    self._advance()
                while not self.finished and self._plan():
                    if not self._refine():
                        self._conclude()
            finally:
                self.objective.return_to(self.at)
        self.steps += 1
        return torch.tensor(self.at.value, dtype=torch.float64)

    def stop(self) -> None:
        """End here, wherever that is, with the Hessian measured."""
        self._closure = None
        if not self._take_up():
            self._plan()
        if not self.finished:
            self._measurements = MAX_MEASUREMENTS
            with self.objective.working():
                self._refine()
                self._conclude()
            self.objective.return_to(self.at)

    def _take_up(self) -> bool:
        """Evaluate the model at the start, or after it was loaded, copied or moved. Say whether a step is planned."""
        objective = self.objective
        if objective.laplace.model.training or self._engine is None:
            set_evaluation_mode(objective.laplace.model)
        if self._engine is objective.laplace.engine:
            return hasattr(self, "_next")
        search = self._search()
        theta, folds = objective.vector.get().numpy(), objective.vector.past_folds().numpy()
        if search is None or not np.array_equal(search["theta"], theta):
            search = None
            # On a bound the gradient is zero whatever the data say, so a start there is moved off it.
            theta = np.where(np.abs(folds) < OFF_BOUND, theta - folds + np.copysign(4 * OFF_BOUND, folds), theta)
        self.at = objective.evaluate_first(theta, 1e-3 if search is None else search["tolerance"], self._closure)
        self._engine, self._loaded = objective.laplace.engine, None
        self._forget()
        # Other rows or priors give another objective, of which nothing has been learnt.
        if search is None or not abs(search["value"] - self.at.value) <= 1e-6 + 10 * self.at.tolerance:
            return False
        self.__dict__.update(search["memory"])
        if self.standard_errors and search["curvature"] is not None:
            self.curvature = Curvature(**search["curvature"])
        self.finished &= self.curvature is not None or not self.standard_errors
        return "_next" in search["memory"] and self.finished == search["memory"]["finished"]

    def _plan(self) -> bool:
        """Choose the next step, and say whether it is too small to take."""
        matrix, free = self._matrix(), ~self.at_bound
        step, limits = np.zeros_like(self.at.theta), self.objective.step_limits[free]
        step[free], self.decrement = limited_step(matrix[np.ix_(free, free)], self.at.gradient[free], limits)
        self._next = step, matrix
        # The curvature of a barely known parameter can change much within a small share of its standard error.
        settled = not self.standard_errors or (np.abs(step[free]) / limits).max(initial=0) < 3e-4
        return self.decrement < (self._tolerance if settled else min(self._tolerance, 1e-9))

    def _advance(self) -> None:
        if self._move(*self._next):
            return
        if self._refine() or self._pairs:
            self._information, self._pairs = None, []
        else:
            self._conclude()

    def _refine(self) -> bool:
        """Find the mode at the best point as exactly as can be, unless that has been done."""
        if self.at.tolerance <= FINEST:
            return False
        try:
            self.at = self._evaluate(self.at.theta)
        except NumericalError:
            self.at = replace(self.at, tolerance=FINEST)
        return True

    def _matrix(self) -> np.ndarray:
        if self._measured is not None:
            return updated(self._measured, self._pairs)
        if self._information is None:
            self._information, self._age = self.objective.information(self.at), 0
        initial = initial_hessian(self._information, self.at.gradient, self.at.past_folds, self.objective.step_limits)
        return updated(initial, self._pairs)

    def _move(self, step: np.ndarray, matrix: np.ndarray) -> bool:
        """Search along `step`, and go to the first point that is enough of an improvement."""
        at, slope, length = self.at, float(self.at.gradient @ step), 1.0
        tolerance = FINEST if self.decrement < 1e-3 else min(ROUGHEST, 1e-3 * self.decrement)
        snapped = (at.gradient * np.sign(at.past_folds) > 0) & (self._releases < 2)
        snapped &= _as_good_as_zero(at.past_folds + step, matrix, 0.2)
        noise = 1e-9 + 1e-12 * abs(at.value) + at.tolerance
        for _ in range(20):
            theta = np.where(snapped, at.theta - np.where(snapped, at.past_folds, 0), at.theta + length * step)
            try:
                trial = self._evaluate(theta, tolerance)
            except NumericalError:
                length, snapped = length / 4, snapped & False
                continue
            fall = at.value - trial.value
            # Close to the optimum rounding hides the fall, and the slope is the better witness.
            flatter = -slope < 1e-3 and fall > -1e-5 and abs(trial.gradient @ step) < 0.9 * abs(slope)
            if fall >= -1e-4 * length * slope - noise or flatter:
                self.at_bound |= snapped
                self._accept(trial)
                return fall > noise or flatter or -slope * length > 100 * noise
            snapped = snapped & False
            length *= float(np.clip(slope * length / (2 * (fall + slope * length)), 0.1, 0.5))
            if -slope * length < noise:
                break
        return False

    def _accept(self, trial: Evaluation) -> None:
        fall, pair = self.at.value - trial.value, (trial.theta - self.at.theta, trial.gradient - self.at.gradient)
        self.at, self._age = trial, self._age + 1
        if fall > STALE:
            self._information, self._measured, self._pairs = None, None, []
        elif self._age >= 10:
            self._information = None
        if fall < 10 * STALE:
            self._pairs.append(pair)

    def _conclude(self) -> None:
        """At what seems the optimum: test the bounds, measure the Hessian, and finish or go on."""
        # An entry may have crept onto its bound without a step that landed there.
        self.at_bound |= _as_good_as_zero(self.at.past_folds, self._next[1], 1e-3)
        if self._measurements < MAX_MEASUREMENTS and self._release():
            return
        self._measurements += 1
        last = self._measurements >= MAX_MEASUREMENTS
        information = self.objective.information(self.at)
        self.without_effect = self.objective.without_effect(self.at_bound, information)
        free = ~(self.at_bound | self.without_effect)
        self.rough_root = whitening(self.objective, self.at, information, free)
        if not self.standard_errors:
            self.finished = True
            return
        self.objective.require_own_objective(self.at)
        self.curvature = curvature = measure_curvature(self.objective, self.at, self.rough_root, free)
        self.decrement = self._measured_decrement(curvature)
        # A curved ridge looks like a shallow bowl unless the gradient has all but vanished.
        doubtful = curvature.values.min(initial=1) < 1e-2 and self.decrement > 1e-9 and not curvature.flat.any()
        escaped = not last and curvature.is_saddle and self._leave_saddle(curvature)
        if not last and (escaped or doubtful or self.decrement > CLOSE_ENOUGH):
            self._measured, self._pairs = curvature.matrix(free), []
            self._tolerance = 1e-10 if doubtful else self._tolerance
            return
        if 1e-12 < self.decrement <= CLOSE_ENOUGH:
            self._polish(curvature)
        self.finished = True

    def _measured_decrement(self, curvature: Curvature) -> float:
        """By the measured Hessian; along flat directions, where that says nothing, by the information."""
        slopes = self.at.gradient @ np.where(curvature.flat, curvature.axes, curvature.root)
        return float(np.square(slopes).sum())

    def _polish(self, curvature: Curvature) -> None:
        root = curvature.root[:, ~curvature.flat]
        before = self.at, self.decrement
        try:
            self.at = self._evaluate(self.at.theta - root @ (root.T @ self.at.gradient))
        except NumericalError:
            return
        self.decrement = self._measured_decrement(curvature)
        if self.decrement > before[1]:
            self.at, self.decrement = before

    def _release(self) -> bool:
        """Free the entries on a bound from which the objective falls away."""
        if not self.at_bound.any():
            return False
        try:
            probe = self._evaluate(self.at.theta + OFF_BOUND * self.at_bound)
            falling = self.at_bound & (probe.gradient < -1e-7) & (self._releases < 3)
            if falling.any():
                self.at = self._evaluate(self.at.theta + 4 * OFF_BOUND * falling)
        except NumericalError:
            return False
        if falling.any():
            self.at_bound &= ~falling
            self._releases += falling
            self._information, self._measured, self._pairs = None, None, []
        return bool(falling.any())

    def _leave_saddle(self, curvature: Curvature) -> bool:
        step = curvature.root[:, 0] * (-1 if self.at.gradient @ curvature.root[:, 0] > 0 else 1)
        step /= max(1.0, (np.abs(step) / self.objective.step_limits).max())
        for length in (1, 0.3, 0.1, 0.03):
            try:
                trial = self._evaluate(self.at.theta + length * step)
            except NumericalError:
                continue
            if trial.value < self.at.value - 1e-7:
                self.at = trial
                return True
        return False

    def _evaluate(self, theta: np.ndarray, tolerance: float = FINEST) -> Evaluation:
        return self.objective.evaluate(theta, self.at, tolerance, self._closure)


def _as_good_as_zero(distance: np.ndarray, curvature: np.ndarray, limit: float) -> np.ndarray:
    """Whether each raw distance is under `limit` and a small share of its standard error."""
    return (np.abs(distance) < limit) & (np.abs(distance).clip(max=limit) ** 2 * curvature.diagonal() < 1e-3)
