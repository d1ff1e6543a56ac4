"""The one way in which the solver's loops are compiled."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.core import event


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, releasing the GIL, and keep the machine code on disk if any folder can be written.

    In a read-only container without a home there is no such folder, and each process compiles anew.
    """
    try:
        return numba.njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:
        return numba.njit(nogil=True, **options)(function)


def vectorised(function: Callable[..., Any]) -> Any:
    """`compiled`, for arithmetic: sums may be reordered, and a division by zero gives infinity, as in NumPy."""
    return compiled(function, fastmath={"reassoc", "contract"}, error_model="numpy")


class _Notice(event.Listener):
    is_given = False

    def on_start(self, _: event.Event) -> None:
        if not self.is_given and sys.stderr is not None:
            print("spatiotorch is compiling its solver, once after installing. This takes a moment.", file=sys.stderr)
        self.is_given = True

    def on_end(self, _: event.Event) -> None:
        """Nothing more is said."""


@contextmanager
def saying_if_compiling() -> Iterator[None]:
    """Loading machine code from disk is quick, and passes in silence."""
    with event.install_listener("numba:compile", _Notice()):
        yield
