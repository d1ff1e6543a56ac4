"""A module that several terms share is computed once for each set of parameter values."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])

_results: ContextVar[dict[tuple[int, Any], Any] | None] = ContextVar("results", default=None)


@contextmanager
def one_evaluation() -> Iterator[None]:
    """A stretch of code in which neither the parameters nor the gradient mode change."""
    token = _results.set({})
    try:
        yield
    finally:
        _results.reset(token)


def within_one_evaluation() -> AbstractContextManager[None]:
    """`one_evaluation`, unless one is under way already."""
    return one_evaluation() if _results.get() is None else nullcontext()


def once_per_evaluation(method: Method) -> Method:
    """Inside `one_evaluation`, reuse a method's last result if its arguments are the very same objects."""

    @functools.wraps(method)
    def remembered(self: object, *arguments: object) -> Any:
        results = _results.get()
        if results is None:
            return method(self, *arguments)
        last = results.get(key := (id(self), method))
        if last is None or any(a is not b for a, b in zip(last[0], arguments, strict=True)):
            last = results[key] = arguments, method(self, *arguments)
        return last[1]

    return cast(Method, remembered)
