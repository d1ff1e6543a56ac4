"""A `Laplace` module as Lightning trains it."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import lightning
import torch
from torch import Tensor

from spatiotorch.laplace.module import Laplace
from spatiotorch.nn.torch_layers import set_evaluation_mode
from spatiotorch.results.fit import Fit
from spatiotorch.training.checks.all_zero_groups import find_degenerate
from spatiotorch.training.checks.checklist import concluded, warn_of_checks
from spatiotorch.training.hooks import FitState, Hook
from spatiotorch.training.loggers import logger_hook
from spatiotorch.training.optim.information_newton import InformationNewton
from spatiotorch.training.tensorboard_log import RUN_FOLDER, TensorBoardLog


class LightningLaplace(lightning.LightningModule):
    """Train a `Laplace` module with your own Lightning `Trainer`, and get a `Fit` from `to_fit`.

    Each step uses all the data, so an epoch is one step. It brings its own data loader. Callbacks can monitor
    "objective", and each key of `metrics`.

    Args:
        laplace: the objective; its model is trained in place.
        optimizer: makes a torch optimiser from `laplace`; by default `InformationNewton`, which stops the trainer
            when it has finished.
        hparams: settings of your own, which loggers record beside the model's.

    Attributes:
        metrics: the objective, its gradient and the work done, as of the latest step.
    """

    def __init__(
        self,
        laplace: Laplace,
        optimizer: Callable[[Laplace], torch.optim.Optimizer] | None = None,
        *,
        hparams: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.laplace = laplace
        self._optimizer = (optimizer or InformationNewton)(laplace)
        # Lightning's own loop insists on a successful evaluation in every step, and a line search may have none.
        self.automatic_optimization = not isinstance(self._optimizer, InformationNewton)
        self._state = FitState(laplace, self._optimizer)
        self._own_hparams = hparams
        self._given_hooks: list[Hook] = []
        self._running_hooks: list[Hook] = []
        self._objective, self._is_stepping = torch.nan, False
        self.metrics: dict[str, float] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Loggers belong to the trainer, which a copy lacks."""
        return super().__getstate__() | {"_given_hooks": [], "_running_hooks": []}

    def to_fit(self) -> Fit:
        """Compute standard errors and run the checks where the training stopped.

        Returns:
            The fit of a copy of the model, so that further training leaves it as it is.
        """
        laplace, optimizer = copy.deepcopy((self.laplace, self._optimizer))
        if not isinstance(optimizer, InformationNewton):
            optimizer = InformationNewton(laplace)
        advice = "Train for more epochs"
        fit = concluded(laplace, optimizer, find_degenerate(laplace.model, laplace.table), advice)
        fit.record.steps, fit.record.factorizations = self._state.step, self.laplace.engine.factorizations
        fit.record.seconds["fit"] = self.metrics.get("work/total_seconds", 0.0)
        for hook in self._running_hooks:
            hook.on_result(fit, self._state.step)
        warn_of_checks(fit)
        return fit

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._optimizer

    def train_dataloader(self) -> list[int]:
        return [0]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.laplace.engine.state is not None:
            checkpoint["latent"] = {name: values.cpu() for name, values in self.laplace.engine.latent().items()}
        if folders := [hook.folder for hook in self._running_hooks if isinstance(hook, TensorBoardLog)]:
            checkpoint[RUN_FOLDER] = str(folders[0].resolve())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._state.step = checkpoint.get("global_step", 0)
        self.laplace.start_from(checkpoint.get("latent"))

    def on_train_start(self) -> None:
        if not self.automatic_optimization:
            set_evaluation_mode(self.laplace.model)
        self._state.begin()
        self._running_hooks = [*self._given_hooks, *(logger_hook(each, self._own_hparams) for each in self.loggers)]
        for hook in self._running_hooks:
            hook.on_start(self._state)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._state.begin_step()
        self._is_stepping = True

    def training_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        if self.automatic_optimization:
            return self._evaluate()
        self.optimizers().step(self._evaluate_with_gradient)  # type: ignore[union-attr]
        self._end_step()
        return None

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        self._end_step()

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._end_step()

    def on_train_end(self) -> None:
        for hook in self._running_hooks:
            hook.on_stop(self._state)

    def _evaluate_with_gradient(self) -> Tensor:
        self._optimizer.zero_grad()
        objective = self._evaluate()
        self.manual_backward(objective)
        return objective

    def _evaluate(self) -> Tensor:
        objective = self.laplace()
        self._objective = float(objective.detach())
        return objective

    def _end_step(self) -> None:
        """As early as can be, because Lightning calls its callbacks before `on_train_batch_end`."""
        if not self._is_stepping:
            return
        self._is_stepping, optimizer = False, self._optimizer
        if isinstance(optimizer, InformationNewton):
            self.trainer.should_stop |= optimizer.finished
            self._objective = optimizer.at.value
        self._state.end_step(self._objective)
        self.metrics = self._state.metrics
        # `self.log` would cost more than a small model's whole step.
        for name, value in {"objective": self._objective, **self.metrics}.items():
            self.trainer.callback_metrics[name] = torch.tensor(value, dtype=torch.float64)
        self.trainer.progress_bar_metrics["objective"] = self._objective
        for hook in self._running_hooks:
            hook.on_step(self._state)
