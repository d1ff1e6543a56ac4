"""`type: module`: a model built by a function in the user's own Python file, which runs only when allowed."""

import copy
import hashlib
import inspect
import linecache
import sys
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any, Literal

import cloudpickle
import pandas as pd
from pydantic import Field, PrivateAttr

from spatiotorch.config.files import Files
from spatiotorch.config.recipe import Context, Recipe
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.messages import listing
from spatiotorch.nn.model import LatentModel
from spatiotorch.tables.columns import is_numeric


class UserModule(Recipe):
    """`function(table, files, **options)` returns the model; any `prepare(table)` reshapes the table first."""

    type: Literal["module"] = "module"
    path: str
    function: str = "build"
    prepare_with: str | None = Field(default=None, alias="prepare")
    options: dict[str, Any] = {}
    _source: str | None = PrivateAttr(default=None)

    def load_code(self, files: Files, allowed: bool, config_name: str) -> None:
        """The file's text is kept with the other files, so a saved run needs no copy of it."""
        if not allowed:
            raise InputError(
                f"The model of {config_name} is built by {self.path}, which is Python code and could do anything. "
                "If you trust it, pass --allow-code, or allow_code=True in Python."
            )
        self._source = files.text(self.path)

    def prepare(self, table: pd.DataFrame) -> pd.DataFrame:
        if self.prepare_with is None:
            return table
        prepared = self._function(self.prepare_with)(table.copy())
        if not isinstance(prepared, pd.DataFrame):
            raise InputError(f"{self.prepare_with} in {self.path} must return a data frame, not {_kind(prepared)}.")
        if changed := [name for name in table.columns if _has_new_numbers(prepared, table, name)]:
            warnings.warn(
                f"{self.prepare_with} in {self.path} changes the numbers in {listing(changed)}, but a grid or a table "
                "to predict on is used as it is. Give each changed column a new name, so that they cannot be mixed up.",
                SpatiotorchWarning,
                stacklevel=2,
            )
        return prepared

    def build(self, table: pd.DataFrame, context: Context | None = None) -> LatentModel:
        function, files = self._function(self.function), (context or Context()).files
        try:
            inspect.signature(function).bind(table, files, **self.options)
        except TypeError as error:
            raise InputError(
                f"{self.function} in {self.path} cannot be called as {self.function}(table, files, **options): {error}."
            ) from None
        model = function(table.copy(), files, **copy.deepcopy(self.options))
        if not isinstance(model, LatentModel):
            raise InputError(f"{self.function} in {self.path} must return an nn.LatentModel, not {_kind(model)}.")
        return model

    def _function(self, name: str) -> Callable[..., Any]:
        if self._source is None:
            raise InputError(f"{self.path} is Python code. To run it, read the config with allow_code=True.")
        function = vars(_imported(self._source, self.path)).get(name)
        if not callable(function):
            raise InputError(f"{self.path} has no function '{name}'.")
        return function


def _has_new_numbers(prepared: pd.DataFrame, table: pd.DataFrame, name: str) -> bool:
    if list(prepared.columns).count(name) != 1 or not (is_numeric(prepared[name]) and is_numeric(table[name])):
        return False
    return not prepared[name].dropna().isin(table[name]).all()


def _kind(value: Any) -> str:
    return "None" if value is None else f"a {type(value).__name__}"


def _imported(source: str, path: str) -> ModuleType:
    """Named after its text, so that two files of one name, or two versions of a file, are never confused."""
    digest = hashlib.sha256(source.encode()).hexdigest()[:16]
    name, label = f"spatiotorch_module_{digest}", f"{path} ({digest[:6]})"
    if name not in sys.modules:
        # Tracebacks then show the text that ran, even when the file has changed or gone.
        linecache.cache[label] = len(source), None, source.splitlines(keepends=True), label
        sys.modules[name] = module = ModuleType(name)
        try:
            exec(compile(source, label, "exec", dont_inherit=True), vars(module))
        except BaseException as error:
            del sys.modules[name]
            if isinstance(error, SyntaxError | ImportError):
                raise InputError(f"{path} cannot be imported: {error}.") from error
            raise
        # Workers cannot import it by name.
        cloudpickle.register_pickle_by_value(module)
    return sys.modules[name]
