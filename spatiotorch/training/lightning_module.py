"""A `Laplace` module as Lightning trains it."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from spatiotorch.errors import SpatiotorchWarning
from spatiotorch.laplace.module import Laplace
from spatiotorch.nn.reporting import Report
from spatiotorch.training.optim.information_newton import InformationNewton
from spatiotorch.training.tensorboard_images import field_images

SECONDS_BETWEEN_IMAGES = 60.0


class LightningLaplace(lightning.LightningModule):
    """Each step uses all the data, so an epoch is one step. It brings its own data loader.

    Args:
        laplace: the objective; its model is trained in place.
        optimizer: makes a torch optimiser from `laplace`; by default `InformationNewton`, which stops the trainer
            when it has finished.
    """

    def __init__(self, laplace: Laplace, optimizer: Callable[[Laplace], torch.optim.Optimizer] | None = None) -> None:
        super().__init__()
        self.laplace = laplace
        self._optimizer = (optimizer or InformationNewton)(laplace)
        # Lightning's own loop insists on a successful evaluation in every step, and a line search may have none.
        self.automatic_optimization = not isinstance(self._optimizer, InformationNewton)
        self._report = Report(laplace.model)
        self._names: list[str] = []
        self._objective = torch.nan
        self._inner_iterations = 0
        self._began = self._step_began = self._last_images = time.perf_counter()
        self.metrics: dict[str, float] = {}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._optimizer

    def train_dataloader(self) -> list[int]:
        return [0]

    def on_train_start(self) -> None:
        self._began = self._last_images = time.perf_counter()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._step_began, self._inner_iterations = time.perf_counter(), 0

    def training_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        if self.automatic_optimization:
            return self._evaluate()
        self.optimizers().step(self._evaluate_with_gradient)  # type: ignore[union-attr]
        return None

    def _evaluate_with_gradient(self) -> Tensor:
        self._optimizer.zero_grad()
        objective = self._evaluate()
        self.manual_backward(objective)
        return objective

    def _evaluate(self) -> Tensor:
        objective = self.laplace()
        self._objective = float(objective.detach())
        self._inner_iterations += self.laplace.engine.iterations
        return objective

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        optimizer, now = self._optimizer, time.perf_counter()
        if isinstance(optimizer, InformationNewton):
            self.trainer.should_stop |= optimizer.finished
            objective, gradients = optimizer.at.value, [torch.from_numpy(optimizer.at.gradient)]
        else:
            objective, gradients = self._objective, [p.grad for p in self.parameters() if p.grad is not None]
        self.metrics = {
            "fit/objective": objective,
            "fit/gradient_norm": float(sum(gradient.square().sum() for gradient in gradients)) ** 0.5,
            "work/inner_iterations": self._inner_iterations,
            "work/factorizations": self.laplace.engine.factorizations,
            "work/step_seconds": now - self._step_began,
            "work/total_seconds": now - self._began,
        }
        # For callbacks and the progress bar; `self.log` would cost more than a small model's whole step.
        self.trainer.callback_metrics["objective"] = torch.tensor(objective, dtype=torch.float64)
        self.trainer.progress_bar_metrics["objective"] = objective
        if self.loggers:
            metrics = self.metrics | self._natural_parameters()
            for logger in self.loggers:
                logger.log_metrics(metrics, step=self.global_step)
        if now - self._last_images > SECONDS_BETWEEN_IMAGES:
            self._log_images()

    def on_train_end(self) -> None:
        self._log_images()

    def _natural_parameters(self) -> dict[str, float]:
        latent = self.laplace.engine.latent()
        with torch.no_grad():
            self._names = self._names or [f"parameters/{entry.name}" for entry in self._report.entries(latent)]
            return dict(zip(self._names, self._report.values(latent).tolist(), strict=True))

    def _log_images(self) -> None:
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger) and self.laplace.engine.state is not None:
                try:
                    for name, image in field_images(self.laplace.model, self.laplace.engine.latent()):
                        logger.experiment.add_image(f"fields/{name}", image, self.global_step, dataformats="HWC")
                except (ValueError, TypeError, LookupError) as error:
                    # A picture is not worth a fit, and a user's own precision may label its values in any way.
                    warnings.warn(f"The fields could not be drawn for TensorBoard: {error}", SpatiotorchWarning, 2)
        self._last_images = time.perf_counter()
