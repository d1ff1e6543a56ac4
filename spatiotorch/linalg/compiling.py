"""The one way in which the solver's loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba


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
