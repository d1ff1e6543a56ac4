"""Runs the optimiser under a Lightning trainer that is quiet and leaves the model where it is."""

import logging
import math
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch.utils.tensorboard  # noqa: F401 - Lightning would import it in the middle of the first fit
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from tensorboard.compat.proto.summary_pb2 import Summary

from spatiotorch.laplace.module import Laplace
from spatiotorch.training.lightning_module import LightningLaplace
from spatiotorch.training.optim.information_newton import TOLERANCE, InformationNewton


def run_trainer(
    laplace: Laplace,
    optimizer: InformationNewton,
    *,
    max_steps: int,
    log_dir: str | Path | None,
    progress: bool,
    callbacks: Sequence[lightning.Callback],
) -> float:
    """Returns the seconds spent after the last step, on the closing images and on flushing the logs."""
    clock = _Clock()
    logger = False if log_dir is None else _Events(log_dir, name="", version="", default_hp_metric=False)
    with _quiet():
        trainer = lightning.Trainer(
            accelerator="cpu",
            strategy=_InPlace(),
            # Inside a SLURM or MPI job Lightning would take this fit for one rank of a distributed one.
            plugins=[LightningEnvironment()],
            max_epochs=1,
            logger=logger,
            callbacks=[clock, *callbacks, *([_ProgressBar(optimizer)] if progress else [])],
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            log_every_n_steps=1,
            inference_mode=False,
        )
        try:
            trainer.fit(LightningLaplace(laplace, lambda _: optimizer), range(max_steps + 1))
        except SystemExit:
            if not (clock.interrupted or trainer.received_sigterm):
                raise
    # Lightning turns Ctrl-C into an exit, which would end a notebook, and SIGTERM into one that reports success.
    if clock.interrupted or trainer.received_sigterm:
        raise KeyboardInterrupt
    return time.perf_counter() - clock.last_step


class _InPlace(SingleDeviceStrategy):
    """Lightning would move the model to its own device and back to the CPU; the engine's state must stay with it."""

    def model_to_device(self) -> None:
        pass

    def teardown(self) -> None:
        pass


class _Events(TensorBoardLogger):
    """Writes a step's numbers as one event. TensorBoard opens the file for each, which would slow a small fit."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        values = [{"tag": name, "simple_value": float(value)} for name, value in metrics.items()]
        self.experiment.file_writer.add_summary(Summary(value=values), step)


class _Clock(lightning.Callback):
    last_step = 0.0
    interrupted = False

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self.last_step = time.perf_counter()

    def on_exception(self, trainer: lightning.Trainer, module: Any, exception: BaseException) -> None:
        self.interrupted = isinstance(exception, KeyboardInterrupt)


class _ProgressBar(lightning.Callback):
    """The bar fills as the Newton decrement falls, on a log scale, from its first value to the tolerance."""

    def __init__(self, optimizer: InformationNewton) -> None:
        self._optimizer = optimizer
        columns = TextColumn("Fitting"), BarColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
        self._bar = Progress(*columns, console=Console(stderr=True), refresh_per_second=2)
        self._task = self._bar.add_task("finding the first mode", total=1)
        self._largest, self._done = 1.0, 0.0

    def on_train_start(self, *args: Any, **kwargs: Any) -> None:
        self._bar.start()

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        optimizer = self._optimizer
        if math.isfinite(optimizer.decrement):
            self._largest = max(self._largest, optimizer.decrement)
            fallen = math.log(self._largest / max(optimizer.decrement, TOLERANCE))
            # The Hessian for the standard errors is the last third of the work.
            self._done = max(self._done, 0.67 * fallen / math.log(self._largest / TOLERANCE))
        text = f"step {optimizer.steps}, objective {optimizer.at.value:.4f}"
        self._bar.update(self._task, completed=1 if optimizer.finished else self._done, description=text)

    def on_fit_end(self, *args: Any, **kwargs: Any) -> None:
        self._bar.stop()

    def on_exception(self, *args: Any, **kwargs: Any) -> None:
        self._bar.stop()


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Lightning's advice on hardware and data loaders, which is not about this kind of fit."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
