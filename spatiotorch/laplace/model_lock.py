"""Several evaluations of one model at a time, on threads.

One thread at a time holds the lock, with its own parameter values in place, so a user's modules need not be safe
to run side by side. A thread releases the lock while it is in the solver, which reads nothing of the model and takes
most of the time.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock

_held: ContextVar[tuple[Lock, Callable[[], None]] | None] = ContextVar("held", default=None)


@contextmanager
def holding_model_lock(lock: Lock, resume: Callable[[], None]) -> Iterator[None]:
    """Hold `lock` except within `without_model_lock`, after which `resume` must put this thread's values back."""
    with lock:
        token = _held.set((lock, resume))
        try:
            yield
        finally:
            _held.reset(token)


@contextmanager
def without_model_lock() -> Iterator[None]:
    """A stretch of work that does not touch the model."""
    if (held := _held.get()) is None:
        yield
        return
    lock, resume = held
    lock.release()
    try:
        yield
    finally:
        lock.acquire()
        resume()
