"""Finished results on disk, one JSON file a task, each with the fingerprint of the inputs that gave it."""

import hashlib
import json
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, final

from spatiotorch import __version__
from spatiotorch.disk import write_whole
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.messages import listing
from spatiotorch.parallel.fingerprint import Fingerprints
from spatiotorch.parallel.task import CaughtWarning, Outcome, Record


@final
class Store:
    def __init__(self, folder: Path, function: Callable[..., Any], tasks: Mapping[str, tuple[Any, int]]) -> None:
        self._folder = folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"The store {folder} cannot be used as a folder: {error.strerror}.") from error
        # All are taken before any task runs, since a task may change what it is given.
        fingerprint = Fingerprints()
        self._inputs = {}
        for name, task in tasks.items():
            try:
                self._inputs[name] = fingerprint((__version__, function, task)).hex()
            except Exception as error:
                raise InputError(
                    f"The inputs of task {name!r} cannot be compared between runs ({error}). With a store, let the "
                    "function and its tasks hold only data, and open files and connections inside the function."
                ) from error

    def finished(self) -> dict[str, Record]:
        """The stored results of these same inputs."""
        records, stale = {}, []
        for name, inputs in self._inputs.items():
            try:
                saved = json.loads(self._path(name).read_bytes())
                if saved["inputs"] != inputs:
                    stale.append(name)
                    continue
                caught = tuple(CaughtWarning(*warning) for warning in saved["warnings"])
                records[name] = Record(Outcome(saved["value"], None, saved["seconds"]), caught)
            except FileNotFoundError:
                continue
            except (OSError, ValueError, KeyError, TypeError):
                stale.append(name)
        if stale:
            listed = listing([repr(name) for name in stale])
            warnings.warn(
                f"The results of {listed} in {self._folder} are damaged or come from other inputs, code or seed. "
                "They will be computed again and replaced.",
                SpatiotorchWarning,
                stacklevel=3,
            )
        return records

    def keep(self, name: str, record: Record) -> Record:
        """Write a success, and return it as a rerun will read it (tuples as lists, keys as text)."""
        outcome = record.outcome
        if outcome.error is not None:
            return record
        saved = {"name": name, "inputs": self._inputs[name], "seconds": outcome.seconds, "warnings": record.warnings}
        try:
            text = json.dumps(saved | {"value": outcome.value})
        except (TypeError, ValueError) as error:
            reason = f"With a store, a result must be JSON data: numbers, text, lists and dicts. {error}."
            return record._replace(outcome=Outcome(None, reason, outcome.seconds))
        try:
            write_whole(self._path(name), text.encode())
        except InputError as error:
            # The result is still in memory, and so are those of the tasks to come.
            warnings.warn(f"{error} A rerun will compute {name!r} again.", SpatiotorchWarning, stacklevel=3)
        return record._replace(outcome=Outcome(json.loads(text)["value"], None, outcome.seconds))

    def _path(self, name: str) -> Path:
        # The digest keeps apart names that differ only in case or in characters that a file name cannot hold.
        readable = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:60]
        return self._folder / f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:12]}.json"
