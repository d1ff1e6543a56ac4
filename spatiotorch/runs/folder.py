"""The folder of a run: who may write to it, what it holds, and what may be removed from it."""

import contextlib
import json
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, final

from filelock import FileLock, Timeout

from spatiotorch.disk import PARTIAL, file_checksum, write_error, write_whole
from spatiotorch.errors import InputError
from spatiotorch.results.saving import MANIFEST

MODEL, CHECKPOINT, SUMMARY, REPORT = "model", "checkpoint.safetensors", "summary.json", "report.html"
FIGURES, EVENTS, LOCK = "figures", "tensorboard", ".lock"
_CORE = ["parameters.csv", "index.csv", "index_by_region.csv", REPORT]


@final
class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.model, self.checkpoint, self.events = path / MODEL, path / CHECKPOINT, path / EVENTS

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Keeps other processes out. The lock goes with its process, so a killed run leaves none behind."""
        if os.path.exists(self.path) and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, but a run needs a folder. Choose another.")
        is_new, lock = not os.path.exists(self.path), FileLock(self.path / LOCK, timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            # Some network disks have no locks.
            with contextlib.suppress(NotImplementedError):
                lock.acquire()
        except Timeout:
            raise InputError(f"Another process is writing to {self.path}. Wait for it, or choose another.") from None
        except OSError as error:
            raise write_error(self.path, error) from error
        try:
            yield
        finally:
            lock.release()
            if is_new and not self._visible():
                with contextlib.suppress(OSError):
                    (self.path / LOCK).unlink(missing_ok=True)
                    self.path.rmdir()

    @property
    def has_fit(self) -> bool:
        return (self.model / MANIFEST).exists()

    def require_no_other_fit(self) -> None:
        if (self.path / MANIFEST).exists():
            raise InputError(f"{self.path} holds a fit that was saved from Python. Give the run a folder of its own.")

    def require_unused(self) -> None:
        if self.has_fit or self.checkpoint.exists():
            raise InputError(
                f"{self.path} holds an earlier run. Pass --resume to finish it, or --overwrite to replace it."
            )
        # A fit that was stopped before its first step ended has left nothing worth keeping.
        if others := sorted(self._visible() - {EVENTS}):
            raise InputError(
                f"{self.path} is not empty: it has {others[0]}. Choose a new folder, or pass --overwrite to write "
                "the run among those files."
            )

    def event_files(self) -> list[Path]:
        return list(self.events.rglob("events.out.tfevents.*"))

    def read_summary(self) -> dict[str, Any]:
        """Empty if there is none that can be read."""
        try:
            summary = json.loads((self.path / SUMMARY).read_bytes())
            outputs = [(output["file"], output["error"]) for output in summary["outputs"]]
            return summary if all(isinstance(file, str | None) for file, _ in outputs) else {}
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            return {}

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_whole(self.path / SUMMARY, json.dumps(summary, indent=2).encode() + b"\n")

    def is_finished(self, figures: bool) -> bool:
        """Whether all that would be derived from the fit is there."""
        summary = self.read_summary()
        if not summary.get("finished") or any(output["error"] for output in summary["outputs"]):
            return False
        return all((self.path / name).is_file() for name in [*self._listed(), *([REPORT] if figures else [])])

    def remove_derived(self, inputs: Collection[str]) -> None:
        """Remove what the summary lists, which it does before a file is written. `inputs` are checksums to spare."""
        folders = self.path, self.path / FIGURES
        partial = [path for folder in folders for path in folder.glob(PARTIAL)]
        # Without a summary to go by, at least no earlier fit's numbers may stay beside a new one.
        names = self._listed() if self.read_summary() or not self.has_fit else _CORE
        derived = [self.path / name for name in names if file_checksum(self.path / name) not in inputs]
        self.remove([*partial, *derived, self.path / SUMMARY])

    def remove(self, paths: list[Path]) -> None:
        for path in paths:
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                raise write_error(path, error) from error

    def _listed(self) -> list[str]:
        """A summary is data from anywhere, and must not point outside its folder."""
        names = [output["file"] for output in self.read_summary().get("outputs", []) if output["file"]]
        inside = {self.path.resolve(), self.path.resolve() / FIGURES}
        ours = [name for name in names if name.endswith((".csv", ".png", ".html")) and name.isprintable()]
        return [name for name in ours if (self.path / name).parent.resolve() in inside]

    def _visible(self) -> set[str]:
        return {path.name for path in self.path.iterdir() if not path.name.startswith(".")}
