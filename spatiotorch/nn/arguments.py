"""A module of ours remembers the arguments that it was made with, so that it can be printed, saved and made again."""

import copy
import inspect
import sys
from collections.abc import Iterator, Mapping, MappingView
from typing import TYPE_CHECKING, Any, final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from spatiotorch.errors import InputError
from spatiotorch.linalg import as_scipy
from spatiotorch.linalg.immutable import Constant


class RemembersArguments:
    """The base of the library's modules and constraints. A user's subclass, never rebuilt, remembers nothing."""

    if not TYPE_CHECKING:

        def __new__(cls, *args, **kwargs):
            module = super().__new__(cls)
            if is_ours(cls):
                # A copy or a pickle passes no arguments here, and then replaces this with the original's.
                module.__dict__["_arguments"] = _snapshot(args), _snapshot(kwargs)
            return module


@final
class Data(Constant):
    """An array, a matrix or a table as it was when it was given. Copies of a model share it."""

    def __init__(self, value: Any) -> None:
        super().__init__()
        self.value = value


@final
class Spent:
    """Stands for an iterator, which the constructor has used up."""


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("spatiotorch.")


def arguments_of(module: Any, *, defaults: bool = True) -> dict[str, Any] | None:
    """The constructor's arguments by name, with large ones as `Data`; None if the module does not remember them."""
    if "_arguments" not in vars(module):
        return None
    if type(module).__init__ is torch.nn.Module.__init__:
        return {}
    args, kwargs = module._arguments
    signature = inspect.signature(type(module).__init__)
    bound = signature.bind(module, *args, **kwargs)
    bound.apply_defaults()
    return {
        name: value
        for name, value in list(bound.arguments.items())[1:]
        if defaults or not _is_default(value, signature.parameters[name].default)
    }


def _is_default(value: Any, default: Any) -> bool:
    if isinstance(value, list | tuple) and not value:
        return default in ((), [], inspect.Parameter.empty)
    return isinstance(value, str | int | float | None) and value == default


def _snapshot(value: Any) -> Any:
    """A value that later changes to the caller's lists and arrays do not reach, and that can be copied and pickled."""
    if isinstance(value, torch.nn.Module):
        return value
    if type(value) in (list, tuple):
        return type(value)(map(_snapshot, value))
    if isinstance(value, Mapping):
        return {key: _snapshot(item) for key, item in value.items()}
    if isinstance(value, MappingView | pd.Index | pd.api.extensions.ExtensionArray):
        return list(value)  # type: ignore[arg-type]
    if isinstance(value, Iterator):
        return Spent()
    if isinstance(value, torch.Tensor) and value.layout == torch.strided:
        return Data(value.detach().cpu().clone())
    if isinstance(value, torch.Tensor | getattr(sys.modules.get("torch_sparse"), "SparseTensor", torch.Tensor)):
        try:
            return Data(as_scipy(value))
        except InputError:
            return Spent()  # The constructor says what is wrong with it.
    if isinstance(value, np.ndarray | pd.DataFrame | pd.Series) or sp.issparse(value):
        return Data(value.copy())
    if isinstance(value, getattr(sys.modules.get("shapely"), "Geometry", ())):
        return Data(value)
    return copy.copy(value) if isinstance(value, set) else value
