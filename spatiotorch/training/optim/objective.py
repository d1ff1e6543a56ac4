"""The objective as a function of the raw vector θ, in NumPy, for the optimiser."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import wait
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spatiotorch.errors import InputError, NumericalError
from spatiotorch.laplace.curvature import prior_information
from spatiotorch.laplace.model_lock import holding_model_lock
from spatiotorch.laplace.module import Laplace
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.laplace.tolerances import FINEST
from spatiotorch.linalg import using_thread_pool
from spatiotorch.nn.constraints import Scale
from spatiotorch.nn.parameter import Parameter
from spatiotorch.training.optim.threads import Threads

Closure = Callable[[], Any]


@dataclass(frozen=True)
class Evaluation:
    """One evaluation. `past_folds` is each entry's distance from a bound, and `state` the engine's mode."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray
    past_folds: np.ndarray
    nll: Tensor
    tolerance: float
    state: Any


class Objective:
    def __init__(self, laplace: Laplace) -> None:
        self.laplace = laplace
        self.vector = ParameterVector(laplace.model)
        self.step_limits = np.array(self.vector.step_limits, dtype=float)
        self.evaluations = 0
        self._threads = Threads()

    @contextmanager
    def working(self) -> Iterator[None]:
        """For a run of evaluations: on the CPU they share the threads, and a device leaves θ to the host."""
        with self._threads.shared(self.laplace.engine.threads), self.vector.on_host():
            yield

    def evaluate(
        self, theta: np.ndarray, origin: Evaluation | None, tolerance: float = FINEST, closure: Closure | None = None
    ) -> Evaluation:
        """Evaluate at θ, seeking the mode from that of `origin`. A `closure` must evaluate and call `backward`."""
        laplace, vector = self.laplace, self.vector
        self.evaluations += 1
        vector.set(torch.from_numpy(theta))
        if origin is not None:
            laplace.engine.state = origin.state
        kept, laplace.tolerance = laplace.tolerance, tolerance
        try:
            with torch.enable_grad():
                if closure is None:
                    value = laplace()
                    gradient = vector.gradient(value)
                else:
                    value = closure()
                    gradient = vector.flatten([tensor.grad for tensor in vector.tensors])
        except torch.linalg.LinAlgError as error:
            raise NumericalError(str(error)) from error
        finally:
            laplace.tolerance = kept
        if not (math.isfinite(number := float(value.detach())) and gradient.isfinite().all()):
            raise NumericalError("The objective or its gradient is not finite at these parameter values.")
        folds = vector.past_folds().numpy()
        return Evaluation(theta, number, gradient.numpy(), folds, laplace.nll, tolerance, laplace.engine.state)

    def evaluate_first(self, theta: np.ndarray, tolerance: float, closure: Closure | None) -> Evaluation:
        """`evaluate`, which also refuses a model that draws random numbers."""
        before = torch.get_rng_state()
        try:
            first = self.evaluate(theta, None, tolerance, closure)
            # Another thread may have drawn them, or they may be the same each time.
            if torch.equal(before, torch.get_rng_state()):
                return first
            one, other = (self.evaluate(theta, first, FINEST, closure) for _ in range(2))
        except NumericalError as error:
            raise NumericalError(f"The model cannot be evaluated at its starting values. {error}") from error
        if not np.isclose(one.value, other.value, 1e-10, 1e-8):
            raise InputError(
                "The model draws random numbers, so its likelihood differs from call to call and has no optimum. "
                "Give any dropout training=self.training, and draw other noise once, when the term is set up."
            )
        return other

    def gradients(self, thetas: Sequence[np.ndarray], origin: Evaluation, tolerance: float) -> list[np.ndarray | None]:
        """The gradient at each θ, or None where the model cannot be evaluated. Ends back at `origin`."""
        lock, kept = threading.Lock(), self.laplace.tolerance

        def gradient(theta: np.ndarray) -> np.ndarray | None:
            resume = partial(self.vector.set, torch.from_numpy(theta))
            # The pool is full of these evaluations, so a subtree that one handed to it would never be taken.
            with using_thread_pool(None), holding_model_lock(lock, resume), suppress(NumericalError):
                return self.evaluate(theta, origin, tolerance).gradient
            return None

        pool = self._threads.pool
        jobs = [] if pool is None else [pool.submit(gradient, theta) for theta in thetas]
        try:
            if jobs:
                return [job.result() for job in jobs]
            self.laplace.engine.state = origin.state
            setters = [partial(self.vector.set, torch.from_numpy(theta)) for theta in thetas]
            with closing(self.laplace.engine.together(setters, tolerance)) as turns:
                return [gradient(thetas[turn]) for turn in turns]
        finally:
            wait([job for job in jobs if not job.cancel()])
            self.laplace.tolerance = kept
            self.return_to(origin)

    def return_to(self, evaluation: Evaluation) -> None:
        self.vector.set(torch.from_numpy(evaluation.theta))
        self.laplace.engine.state, self.laplace.nll = evaluation.state, evaluation.nll

    @torch.no_grad()
    def require_own_objective(self, evaluation: Evaluation) -> None:
        """Refuse a closure that added to the objective, since the Hessian would be that of another function."""
        self.return_to(evaluation)
        log_prior = self.laplace.model.total_log_prior()
        if not np.isclose(
            evaluation.value, float(evaluation.nll - (0 if log_prior is None else log_prior)), 1e-12, 1e-9
        ):
            raise InputError("The closure must return `laplace()` as it is. Give any penalty to the model as a prior.")

    def information(self, evaluation: Evaluation) -> np.ndarray:
        """The engine's stand-in for the Hessian, with the priors' curvature."""
        self.return_to(evaluation)
        matrix = self.laplace.engine.information(self.vector) + prior_information(self.laplace.model, self.vector)
        return np.nan_to_num((matrix + matrix.T).numpy() / 2, posinf=0, neginf=0)

    def guess_hessian(self, evaluation: Evaluation) -> tuple[np.ndarray, list[np.ndarray]]:
        """The entries among which the engine can guess the Hessian, and its guesses with the priors' curvature."""
        self.return_to(evaluation)
        try:
            guesses = self.laplace.engine.guess_hessian(self.vector)
        except NumericalError:
            guesses = None
        if guesses is None or not all(matrix.isfinite().all() for matrix in guesses.matrices):
            return np.zeros(0, dtype=int), []
        priors = prior_information(self.laplace.model, self.vector, signed=True)[guesses.entries][:, guesses.entries]
        return np.array(guesses.entries), [(matrix + priors).numpy() for matrix in guesses.matrices]

    def without_effect(self, at_bound: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Entries, such as a range, that say nothing because every term that uses them has a variance of zero."""
        owners = [named for named, _, _ in self.vector.entries]
        vanished = {
            slot.name
            for named, bound in zip(owners, at_bound, strict=True)
            if bound and isinstance(named.item, Parameter) and isinstance(named.item.constraint, Scale)
            for slot in named.owners
        }
        unused = [bool(named.owners) and all(slot.name in vanished for slot in named.owners) for named in owners]
        return np.array(unused, dtype=bool) & ~at_bound & (information.diagonal() < 1e-4)
