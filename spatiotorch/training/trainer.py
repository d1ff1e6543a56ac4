"""Runs the optimiser under a Lightning trainer that is quiet and leaves the model where it is."""

import logging
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy

from spatiotorch.errors import InputError
from spatiotorch.training.hooks import FitState, Hook
from spatiotorch.training.lightning_module import LightningLaplace
from spatiotorch.training.loggers import as_rank_zero


def run_trainer(
    state: FitState,
    hooks: list[Hook],
    max_steps: int,
    *,
    callbacks: Sequence[Any],
    loggers: Sequence[Any],
    run_folder: Path | None,
    ckpt_path: str | os.PathLike[str] | None,
    hparams: Mapping[str, Any] | None,
) -> None:
    """Take the steps of `run_loop`, and add the loggers' hooks to `hooks`."""
    _require(callbacks, lightning.Callback, "callbacks", "EarlyStopping('objective')")
    _require(loggers, Logger, "logger", "CSVLogger('logs')")
    if run_folder is not None:
        loggers = [TensorBoardLogger(run_folder, name="", version="", default_hp_metric=False), *loggers]
    module, interruption = LightningLaplace(state.laplace, lambda _: state.optimizer, hparams=hparams), _Interruption()
    module._state, module._given_hooks = state, hooks
    # Callbacks that know only batches see the steps as the batches of one epoch, numbered by `batch_idx`.
    by_epoch = ckpt_path is not None or any(map(_acts_on_epochs, callbacks))
    with _quiet(), as_rank_zero():
        trainer = lightning.Trainer(
            accelerator="cpu",
            strategy=_InPlace(),
            # Inside a SLURM or MPI job Lightning would take this fit for one rank of a distributed one.
            plugins=[LightningEnvironment()],
            max_epochs=max_steps + 1 if by_epoch else 1,
            logger=list(loggers) or False,
            callbacks=[interruption, *callbacks],
            enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
            enable_progress_bar=False,
            enable_model_summary=False,
            log_every_n_steps=1,
            inference_mode=False,
        )
        try:
            trainer.fit(module, range(1 if by_epoch else max_steps + 1), ckpt_path=ckpt_path)  # type: ignore[arg-type]
        except SystemExit:
            if not (interruption.happened or trainer.received_sigterm):
                raise
    # Lightning turns Ctrl-C into an exit, which would end a notebook, and SIGTERM into one that reports success.
    if interruption.happened or trainer.received_sigterm:
        raise KeyboardInterrupt
    hooks[:] = module._running_hooks or hooks


def _require(given: Sequence[Any], kind: type, name: str, example: str) -> None:
    for item in given:
        if not isinstance(item, kind):
            raise InputError(f"`{name}` takes those of Lightning, such as {example}, not a {type(item).__name__}.")


def _acts_on_epochs(callback: lightning.Callback) -> bool:
    names = ("on_train_epoch_start", "on_train_epoch_end")
    return any(getattr(type(callback), name) is not getattr(lightning.Callback, name) for name in names)


class _InPlace(SingleDeviceStrategy):
    """Lightning would move the model to its own device and back to the CPU; the engine's state must stay with it."""

    def model_to_device(self) -> None:
        pass

    def teardown(self) -> None:
        pass


class _Interruption(lightning.Callback):
    happened = False

    def on_exception(self, trainer: lightning.Trainer, module: Any, exception: BaseException) -> None:
        self.happened = isinstance(exception, KeyboardInterrupt)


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
