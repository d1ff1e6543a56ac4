"""A digest of a task's inputs that is the same in every process, to tell whether a stored result is still theirs.

A pickle's hash would not do: it changes with a tensor's address and a table's memory layout, and it does not
change with a file's contents or a function's body.
"""

import copyreg
import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, final

import numpy as np
import pandas as pd

from spatiotorch.disk import file_checksum


@final
class Fingerprints:
    """Digests objects by value. A table that many tasks share is read once."""

    def __init__(self) -> None:
        # Holding each object keeps its id from being given to another.
        self._known: dict[int, tuple[Any, bytes]] = {}
        self._ancestors: list[int] = []

    def __call__(self, item: Any) -> bytes:
        if item is None or type(item) in (bool, int, float, complex, str):
            return hashlib.sha256(ascii(item).encode()).digest()
        if id(item) in self._known:
            return self._known[id(item)][1]
        if id(item) in self._ancestors:
            return self(f"the object {self._ancestors[::-1].index(id(item))} levels up")
        digest = hashlib.sha256(type(item).__qualname__.encode())
        if isinstance(item, bytes):
            digest.update(item)
        elif isinstance(item, np.ndarray) and type(item) is np.ndarray and not item.dtype.hasobject:
            digest.update(f"{item.dtype}{item.shape}".encode())
            digest.update(item.tobytes())
        else:
            self._ancestors.append(id(item))
            try:
                for part in self._parts(item):
                    digest.update(self(part))
            finally:
                self._ancestors.pop()
        self._known[id(item)] = item, digest.digest()
        return digest.digest()

    def _parts(self, item: Any) -> list[Any]:
        if isinstance(item, list | tuple):
            return list(item)
        if isinstance(item, set | frozenset):
            return sorted(map(self, item))
        if isinstance(item, Mapping):
            return list(item.items())
        if isinstance(item, Path):
            return [str(item), file_checksum(item)]
        if isinstance(item, pd.DataFrame):
            return [item.index, item.columns, item.attrs, *(column.array for _, column in item.items())]
        if isinstance(item, pd.Series):
            return [item.index, item.name, item.array]
        if isinstance(item, pd.Categorical):
            return [item.categories, item.ordered, item.codes]
        if isinstance(item, pd.api.extensions.ExtensionArray):
            return [str(item.dtype), np.asarray(item)]
        if (torch := sys.modules.get("torch")) and isinstance(item, torch.Tensor):
            if item.layout == torch.strided:
                return [item.requires_grad, item.numpy(force=True)]
            entries = item.to_sparse_coo().coalesce()
            return [tuple(item.shape), entries.indices(), entries.values()]
        if isinstance(item, ModuleType):
            return [item.__name__]
        if isinstance(item, type):
            return [item.__module__, item.__qualname__, *([] if _is_imported(item) else _class_parts(item))]
        if isinstance(item, CodeType):
            return [item.co_code, item.co_consts, item.co_names]
        if isinstance(item, FunctionType):
            return _function_parts(item)
        reducer = copyreg.dispatch_table.get(type(item))
        recipe = reducer(item) if reducer else item.__reduce_ex__(4)
        return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _is_imported(item: Any) -> bool:
    """False for what is defined in a script, a notebook or another function."""
    found: Any = sys.modules.get(item.__module__)
    for name in item.__qualname__.split("."):
        found = getattr(found, name, None)
    return item.__module__ != "__main__" and found is item


def _class_parts(kind: type) -> Iterator[Any]:
    """Its bases, methods and constants, without what Python and libraries keep in it for themselves."""
    yield kind.__bases__
    for name, member in vars(kind).items():
        if isinstance(member, staticmethod | classmethod):
            yield name, member.__func__
        elif isinstance(member, property):
            yield name, member.fget
        elif isinstance(member, cached_property):
            yield name, member.func
        elif isinstance(member, FunctionType):
            yield name, member
        elif name.startswith("_"):
            if not name.endswith("_") and isinstance(member, int | float | str):
                yield name, member
        elif not inspect.isdatadescriptor(member):
            yield name, member


def _names_used(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_used(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _function_parts(function: FunctionType) -> list[Any]:
    parts: list[Any] = [function.__module__, function.__qualname__, function.__code__]
    parts += [function.__defaults__, function.__kwdefaults__]
    if _is_imported(function):
        return parts
    # A script's function often reads its table from a variable outside it, which makes that an input too.
    outside = sorted(_names_used(function.__code__) & function.__globals__.keys())
    parts += [{name: function.__globals__[name] for name in outside}]
    return parts + [cell.cell_contents for cell in function.__closure__ or ()]
