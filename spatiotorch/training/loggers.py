"""Lightning's loggers as hooks, so that they get the values that our own TensorBoard log gets."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, final

import pandas as pd
from lightning.pytorch import utilities
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from tensorboard.compat.proto.event_pb2 import Event

from spatiotorch.results.fit import Fit
from spatiotorch.training.hooks import FitState, Hook, outcome_values
from spatiotorch.training.hparams import model_hparams
from spatiotorch.training.tensorboard_log import TensorBoardLog

rank_zero_only: Any = utilities.rank_zero_only


@contextmanager
def as_rank_zero() -> Iterator[None]:
    """Lightning takes a SLURM or MPI task's number for its rank in one distributed fit, and lets only the first log."""
    rank, rank_zero_only.rank = rank_zero_only.rank, 0
    try:
        yield
    finally:
        rank_zero_only.rank = rank


def logger_hook(logger: Any, hparams: Mapping[str, Any] | None) -> Hook:
    return _TensorBoard(logger, hparams) if isinstance(logger, TensorBoardLogger) else _AnyLogger(logger, hparams)


@final
class _AnyLogger(Hook):
    def __init__(self, logger: Logger, hparams: Mapping[str, Any] | None) -> None:
        self._logger, self._hparams = logger, hparams

    def on_start(self, state: FitState) -> None:
        self._logger.log_hyperparams(model_hparams(state.laplace.model, state.laplace.table, self._hparams))

    def on_step(self, state: FitState) -> None:
        self._logger.log_metrics(state.logged_values(), step=state.step)

    def on_result(self, fit: Fit, step: int) -> None:
        with as_rank_zero():
            self._logger.log_metrics(outcome_values(fit), step=step)
            self._logger.save()
            self._logger.finalize("success")


@final
class _TensorBoard(TensorBoardLog):
    """Writes through the logger, because TensorBoard follows only one file of a run at a time."""

    def __init__(self, logger: TensorBoardLogger, hparams: Mapping[str, Any] | None) -> None:
        super().__init__(Path(logger.log_dir).absolute(), hparams)
        self._logger = logger

    def on_start(self, state: FitState) -> None:
        super().on_start(state)
        # For its hparams.yaml. `log_hyperparams` would fix the columns of HParams to those of one run.
        self._logger.hparams |= model_hparams(state.laplace.model, state.laplace.table, self._hparams)  # type: ignore[operator]

    def on_result(self, fit: Fit, step: int) -> None:
        with as_rank_zero():
            super().on_result(fit, step)
            self._logger.finalize("success")

    def add_later(self, numbers: Mapping[str, float], index: pd.DataFrame | None) -> None:
        if self._exists():
            with as_rank_zero():
                super().add_later(numbers, index)
                self._logger.finalize("success")

    def _exists(self) -> bool:
        return "://" in self._logger.log_dir or Path(self._logger.log_dir).is_dir()

    def _add_numbers(self, numbers: Mapping[str, float]) -> None:
        self._logger.log_metrics(numbers, step=self._step)

    def _write(self, **content: Any) -> None:
        if rank_zero_only.rank == 0:
            self._logger.experiment._get_file_writer().add_event(Event(**content))
