"""A fit as a run of TensorBoard: its curves, settings, outcome, checks, parameters, fields and index."""

import itertools
import os
import time
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import pandas as pd

from spatiotorch.disk import file_name, write_error
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.results.fit import Fit
from spatiotorch.results.summary import model_line
from spatiotorch.tables.display import html_table
from spatiotorch.training.hooks import FitState, Hook, outcome_values
from spatiotorch.training.hparams import model_hparams

SECONDS_BETWEEN_IMAGES = 60.0
MOST_PARAMETERS = 1000
EVENTS = "events.out.tfevents."
RUN_FOLDER = "tensorboard_run"  # the key under which a Lightning checkpoint names its run

# What is derived from a fit later on goes to the runs that it wrote in this process.
_logs_of: WeakKeyDictionary[Fit, list["TensorBoardLog"]] = WeakKeyDictionary()


def new_run_folder(log_dir: Path, name: str | None, checkpoint: str | os.PathLike[str] | None = None) -> Path:
    """A folder that no other fit has: `log_dir` itself or `name` within it, else the same with a number.

    A fit that goes on from a checkpoint gets the folder of the run that wrote it, if that is in `log_dir`.
    """
    earlier = None if checkpoint is None else _run_of(checkpoint)
    if earlier is not None and earlier.is_dir() and earlier.is_relative_to(log_dir.resolve()):
        return earlier
    stem = "fit" if name is None else file_name(name, [])
    numbered = (log_dir / f"{stem}_{n}" for n in itertools.count(2))
    for folder in itertools.chain([log_dir if name is None else log_dir / stem], numbered):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not any(folder.glob(f"{EVENTS}*")) and _claimed(folder):
                return folder
        except OSError as error:
            raise write_error(folder, error) from error
    raise AssertionError


def _run_of(checkpoint: str | os.PathLike[str]) -> Path | None:
    import torch

    folder = torch.load(checkpoint, map_location="cpu", weights_only=True).get(RUN_FOLDER)
    return None if folder is None else Path(folder)


def _claimed(folder: Path) -> bool:
    """Of the fits that start at once, only one can make this empty file of events."""
    try:
        (folder / f"{EVENTS}0").touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def log_index(fit: Fit, index: pd.DataFrame) -> None:
    """Add the figure of an abundance index to the fit's runs, if it has any."""
    for log in _logs_of.get(fit, []):
        log.add_later({}, index)


def log_scores(fit: Fit, scores: Mapping[str, float]) -> None:
    """Add numbers by which to rank the fit to its runs, if it has any."""
    for log in _logs_of.get(fit, []):
        log.add_later({f"comparison/{name}": value for name, value in scores.items()}, None)


class TensorBoardLog(Hook):
    """Writes a run into `folder`. It replaces what is there from the step at which the fit starts."""

    def __init__(self, folder: Path, hparams: Mapping[str, Any] | None = None, *, images: bool = True) -> None:
        self.folder, self._hparams, self._images = folder, hparams, images
        self._step, self._last_images = 0, time.perf_counter()
        self._file: Path | None = None

    def on_start(self, state: FitState) -> None:
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        self._step, self._last_images = state.step, time.perf_counter()
        settings = model_hparams(state.laplace.model, state.laplace.table, self._hparams)
        self._write(step=state.step + 1, session_log={"status": "START"})
        # Without an id, HParams names a row after its run. With one made from the settings it would average repeats.
        self._write(step=state.step + 1, summary=hparams_pb(settings, trial_id=""))

    def on_step(self, state: FitState) -> None:
        self._step = state.step
        self._add_numbers(state.logged_values())
        if time.perf_counter() - self._last_images > SECONDS_BETWEEN_IMAGES:
            self.on_stop(state)

    def on_stop(self, state: FitState) -> None:
        if self._images and state.laplace.engine.state is not None:
            from spatiotorch.training.tensorboard_images import field_images

            self._add_images("fields", field_images(state.laplace.model, state.laplace.engine.latent()))
        self._last_images = time.perf_counter()

    def on_result(self, fit: Fit, step: int) -> None:
        self._step = step
        self._add_numbers(outcome_values(fit))
        outcome = {
            "model": model_line(fit.model, fit.table),
            "converged": "yes" if fit.converged else "NO: do not rely on these numbers",
            "negative log likelihood": f"{fit.nll:.3f}",
            "AIC": f"{fit.aic:.2f}",
        }
        checks = [(check.name, check.status, check.message) for check in fit.checks]
        self._add_table("fit", pd.DataFrame(outcome.items(), columns=["", "fit"]))
        self._add_table("checks", pd.DataFrame(checks, columns=["check", "status", "message"]))
        self._add_table("parameters", fit.parameters.reset_index())
        _logs_of.setdefault(fit, []).append(self)

    def add_later(self, numbers: Mapping[str, float], index: pd.DataFrame | None) -> None:
        """A run that has been removed stays so, and one that cannot be written does not cost the result."""
        if not self._exists():
            return
        try:
            if numbers:
                self._add_numbers(numbers)
            if index is not None and self._images:
                from spatiotorch.training.tensorboard_images import index_images

                self._add_images("index", index_images(index))
        except InputError as error:
            warnings.warn(f"TensorBoard's run lacks a result. {error}", SpatiotorchWarning, stacklevel=4)

    def _exists(self) -> bool:
        return self._file is not None and self._file.is_file()

    def _add_numbers(self, numbers: Mapping[str, float]) -> None:
        self._add(*({"tag": name, "simple_value": float(value)} for name, value in numbers.items()))

    def _add_table(self, tag: str, table: pd.DataFrame) -> None:
        # TensorBoard reads text as Markdown, but leaves a block of HTML as it is.
        markup = html_table(table, MOST_PARAMETERS).replace("\n", " ")
        tensor = {"dtype": "DT_STRING", "string_val": [markup.encode(errors="replace")], "tensor_shape": {}}
        self._add({"tag": tag, "metadata": {"plugin_data": {"plugin_name": "text"}}, "tensor": tensor})

    def _add_images(self, group: str, images: Iterable[tuple[str, dict[str, Any]]]) -> None:
        try:
            values = [{"tag": f"{group}/{name}", "image": image} for name, image in images]
        except (ValueError, TypeError, LookupError) as error:
            # A picture is not worth a fit, and a user's own precision may label its values in any way.
            warnings.warn(f"The {group} could not be drawn for TensorBoard: {error}", SpatiotorchWarning, stacklevel=2)
        else:
            self._add(*values)

    def _add(self, *values: dict[str, Any]) -> None:
        self._write(step=self._step, summary={"value": values})

    def _write(self, **content: Any) -> None:
        """At once, so that a killed fit loses nothing and no thread outlives it."""
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        events = [Event(wall_time=time.time(), **content)]
        if self._file is None or not self._exists():
            # TensorBoard reads a run's files in the order of their names.
            self._file = self.folder.absolute() / f"{EVENTS}{time.time_ns()}.{os.getpid()}"
            events.insert(0, Event(wall_time=time.time(), file_version="brain.Event:2"))
        try:
            self._file.parent.mkdir(parents=True, exist_ok=True)
            with self._file.open("ab") as file:
                for event in events:
                    RecordWriter(file).write(event.SerializeToString())
        except OSError as error:
            raise write_error(self.folder, error) from error
