"""Several evaluations of one model at a time, on threads.

The threads take turns at the model, each with its own parameter values in place, so a user's modules need not be safe
to run side by side. A thread gives up its turn while it is in the solver, which reads nothing of the model and takes
most of the time.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock

_held: ContextVar[tuple[Lock, Callable[[], None]] | None] = ContextVar("held", default=None)


@contextmanager
def taking_turns(turn: Lock, resume: Callable[[], None]) -> Iterator[None]:
    """Hold `turn` but for the stretches that are `aside`. After each, `resume` must put this thread's values back."""
    with turn:
        token = _held.set((turn, resume))
        try:
            yield
        finally:
            _held.reset(token)


@contextmanager
def aside() -> Iterator[None]:
    """A stretch of work that does not touch the model."""
    if (held := _held.get()) is None:
        yield
        return
    turn, resume = held
    turn.release()
    try:
        yield
    finally:
        turn.acquire()
        resume()
