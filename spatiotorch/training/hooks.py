"""The state of a running fit, and the hooks that watch it. The plain loop and Lightning drive the same ones."""

import math
import time
from typing import Any, final

import torch

from spatiotorch.laplace.module import Laplace
from spatiotorch.nn.reporting import Report
from spatiotorch.parallel.progress import ProgressBar
from spatiotorch.results.fit import Fit
from spatiotorch.training.optim.information_newton import TOLERANCE, InformationNewton


@final
class FitState:
    """
    Attributes:
        step: the steps that have ended, with those of any fit that this one continues.
        metrics: the objective, its gradient and the work done, as of the latest step.
    """

    def __init__(self, laplace: Laplace, optimizer: torch.optim.Optimizer) -> None:
        self.laplace, self.optimizer = laplace, optimizer
        self.step = 0
        self.metrics: dict[str, float] = {}
        self.began = self._step_began = self.step_ended = time.perf_counter()
        self._inner_iterations = 0
        self._report: Report | None = None
        self._names: list[str] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_report": None}

    def begin(self) -> None:
        self.began = time.perf_counter()

    def begin_step(self) -> None:
        self._step_began, self._inner_iterations = time.perf_counter(), self.laplace.inner_iterations

    def end_step(self, objective: float) -> None:
        optimizer, laplace, now = self.optimizer, self.laplace, time.perf_counter()
        if isinstance(optimizer, InformationNewton):
            gradients = [torch.from_numpy(optimizer.at.gradient)]
        else:
            gradients = [tensor.grad for tensor in laplace.parameters() if tensor.grad is not None]
        norm = float(sum(gradient.square().sum() for gradient in gradients)) ** 0.5
        self.step, self.step_ended = self.step + 1, now
        self.metrics = {
            "fit/objective": objective,
            "fit/gradient_norm": norm,
            "fit/log10_gradient_norm": math.log10(max(norm, 1e-16)),
            "work/inner_iterations": laplace.inner_iterations - self._inner_iterations,
            "work/factorizations": laplace.engine.factorizations,
            "work/step_seconds": now - self._step_began,
            "work/total_seconds": now - self.began,
        }

    @torch.no_grad()
    def logged_values(self) -> dict[str, float]:
        """What every logger gets at each step: `metrics`, and the parameters on their natural scale."""
        latent = self.laplace.engine.latent()
        if self._report is None:
            self._report = Report(self.laplace.model)
            self._names = [f"parameters/{entry.name}" for entry in self._report.entries(latent)]
        return self.metrics | dict(zip(self._names, self._report.values(latent).tolist(), strict=True))


class Hook:
    """A callback that needs no Lightning. `fit` takes these among its `callbacks`."""

    def restore(self, state: FitState) -> bool:
        """Put back the values and the step of an earlier fit, if there is one, and say whether that was done."""
        return False

    def on_start(self, state: FitState) -> None:
        pass

    def on_step(self, state: FitState) -> None:
        pass

    def on_stop(self, state: FitState) -> None:
        """After the last step, unless that failed."""

    def on_result(self, fit: Fit, step: int) -> None:
        pass

    def close(self) -> None:
        """However the fit ended."""


def outcome_values(fit: Fit) -> dict[str, float]:
    """By which fits are ranked. HParams shows the first five metrics in the alphabet, which these must stay among."""
    values = {"aic": fit.aic, "converged": fit.converged, "nll": fit.nll, "seconds": fit.record.seconds["fit"]}
    return {f"comparison/{name}": float(value) for name, value in values.items()}


@final
class Progress(Hook):
    """The bar fills as the Newton decrement falls, on a log scale, from its first value to the tolerance."""

    def __init__(self) -> None:
        self._bar = ProgressBar("Fitting", "finding the first mode")
        self._largest, self._done = 1.0, 0.0

    def on_step(self, state: FitState) -> None:
        optimizer = state.optimizer
        assert isinstance(optimizer, InformationNewton)
        if math.isfinite(optimizer.decrement):
            self._largest = max(self._largest, optimizer.decrement)
            fallen = math.log(self._largest / max(optimizer.decrement, TOLERANCE))
            # The Hessian for the standard errors is the last third of the work.
            self._done = max(self._done, 0.67 * fallen / math.log(self._largest / TOLERANCE))
        text = f"step {state.step}, objective {optimizer.at.value:.4f}"
        self._bar.update(1 if optimizer.finished else self._done, text)

    def close(self) -> None:
        self._bar.close()
