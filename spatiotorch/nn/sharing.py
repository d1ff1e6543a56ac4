"""A module that several terms share is computed once for each set of parameter values."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Owner = TypeVar("Owner")
Result = TypeVar("Result")

_results: ContextVar[dict[tuple[int, Any], Any] | None] = ContextVar("results", default=None)


@contextmanager
def one_evaluation() -> Iterator[None]:
    """A stretch of code in which neither the parameters nor the gradient mode change."""
    token = _results.set({})
    try:
        yield
    finally:
        _results.reset(token)


def once_per_evaluation(method: Callable[[Owner], Result]) -> Callable[[Owner], Result]:
    """Reuse the result of a method without arguments inside `one_evaluation`; outside it, compute afresh."""

    @functools.wraps(method)
    def remembered(self: Owner) -> Result:
        results = _results.get()
        if results is None:
            return method(self)
        key = (id(self), method)
        if key not in results:
            results[key] = method(self)
        return results[key]

    return remembered
