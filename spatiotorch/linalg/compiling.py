"""The one way in which the solver's loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, releasing the GIL, and keep the machine code on disk if any folder can be written.

    In a read-only container without a home there is no such folder, and each process compiles anew.
    """
    try:
        return numba.njit(cache=True, nogil=True)(function)
    except RuntimeError:
        return numba.njit(nogil=True)(function)
