"""The rules by which a model reads its inputs, so that a saved fit is rebuilt as it was fitted.

A release may correct how an input is read, such as a factor that was taken for numbers. Loading builds the model
again, and must build the one whose estimates were saved. So a fit records the number of its conventions, loading puts
them in force, and code that reads an input in a new way asks `conventions()` while the model is built or set up. It
keeps the answer on the module, because predictions are made later. docs/saved-runs.md lists the differences.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LATEST = 2

_in_force = ContextVar("conventions", default=LATEST)


def conventions() -> int:
    """`LATEST`, unless a fit that was saved under earlier conventions is being rebuilt."""
    return _in_force.get()


@contextmanager
def under_conventions(number: int) -> Iterator[None]:
    token = _in_force.set(number)
    try:
        yield
    finally:
        _in_force.reset(token)
