"""The base of objects that never change once built."""

from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

T = TypeVar("T")


class Constant:
    """Holds host arrays, and makes what derives from them (such as device copies) on first use.

    Copies of a model share these objects, and a pickle leaves the derived values out.
    """

    def __init__(self) -> None:
        self._cache: dict[Hashable, Any] = {}

    def _cached(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": {}}
