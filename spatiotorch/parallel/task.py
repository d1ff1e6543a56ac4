"""One task: its seed, its call, and the record of what came of it."""

import hashlib
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, final

from spatiotorch.errors import InputError, SpatiotorchError, SpatiotorchWarning, TooLargeError
from spatiotorch.memory import FULL_DEVICE, is_full_device


@final
@dataclass(frozen=True)
class Outcome:
    """What came of one task.

    `value` is what the function returned, or None when it failed; `error` is then the reason, and otherwise None.
    `seconds` is the wall time of the call, or NaN when the task was lost with its worker or could not be sent.
    """

    value: Any
    error: str | None
    seconds: float


@final
class CaughtWarning(NamedTuple):
    """A warning as plain data, so that it can cross processes and be stored."""

    message: str
    module: str
    category: str
    filename: str
    line: int

    def repeat(self, name: str) -> None:
        # The task's name goes last because warning filters match the start of a message.
        text = f"{self.message} (task {name!r})"
        # Only classes that are already imported: a stored file must not choose code to run.
        category = getattr(sys.modules.get(self.module), self.category, None)
        if not (isinstance(category, type) and issubclass(category, Warning)):
            category = SpatiotorchWarning
        try:
            warning = category(text)
        except TypeError:
            warning = SpatiotorchWarning(text)
        warnings.warn_explicit(warning, type(warning), self.filename, self.line)


@final
class Record(NamedTuple):
    outcome: Outcome
    warnings: tuple[CaughtWarning, ...] = ()


def task_seed(seed: int, name: str) -> int:
    """32 bits, which every random generator of NumPy and torch accepts."""
    return int.from_bytes(hashlib.sha256(f"{seed}:{name}".encode()).digest()[:4], "big")


def describe(error: BaseException) -> str:
    """Our own errors say how to mend the input; any other also needs the place that raised it."""
    error = TooLargeError(FULL_DEVICE) if is_full_device(error) else error
    text = f"{type(error).__name__}: {error}"
    frames = traceback.extract_tb(error.__traceback__)
    if isinstance(error, SpatiotorchError) or not frames:
        return text
    return f"{text} ({frames[-1].filename}, line {frames[-1].lineno})"


def input_fault(error: str) -> str | None:
    """The message of a described error if bad input caused it, else None."""
    kind, _, reason = error.partition(": ")
    return reason if kind in (InputError.__name__, TooLargeError.__name__) else None


def lost(reason: str) -> Record:
    return Record(Outcome(None, reason, float("nan")))


def attempt(function: Callable[[Any, int], Any], task: Any, seed: int) -> Record:
    value, reason = None, None
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = function(task, seed)
        except (Exception, SystemExit) as error:
            reason = describe(error)
    distinct = dict.fromkeys(
        CaughtWarning(str(w.message), w.category.__module__, w.category.__name__, w.filename, w.lineno) for w in caught
    )
    return Record(Outcome(value, reason, time.perf_counter() - started), tuple(distinct))
