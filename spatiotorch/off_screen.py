"""Whether the figures that are being drawn only go to files, so that a notebook must not show them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

is_off_screen = ContextVar("is_off_screen", default=False)


@contextmanager
def off_screen() -> Iterator[None]:
    token = is_off_screen.set(True)
    try:
        yield
    finally:
        is_off_screen.reset(token)
