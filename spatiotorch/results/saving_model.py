"""A model that is made of the library's modules, as a list of steps that build it again.

    {"make": "Matern", "arguments": {...}}   call a listed class; later steps name the result {"made": step's number}
    {"set": path, "name": ..., "value": ...}   repeat a change made after construction; {"at": path} is a model's part
    {"setup": table, "reml": ...}, {"extend": table}   learn from a table; null stands for the fit's own

Saving finds the changes by taking the steps itself, and comparing what they build with the model, both before and
after the set-up. Values, fixed entries and priors are no steps: they are saved for every fit.
"""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, final

import pandas as pd
import torch

from spatiotorch.conventions import under_conventions
from spatiotorch.errors import SpatiotorchWarning
from spatiotorch.nn.arguments import Spent
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.outline import Attribute, is_setting, outline
from spatiotorch.nn.parameter import Parameter
from spatiotorch.results.saving_classes import NeedsCodeError, call_of, full_name, maker
from spatiotorch.results.saving_kernels import kernel_call, kernel_maker
from spatiotorch.results.saving_priors import each_prior, is_data, pack_prior, unpack_prior
from spatiotorch.results.saving_tables import Arrays
from spatiotorch.results.saving_values import pack_value, unpack_value

Step = dict[str, Any]

_ABSENT = object()


class UnknownClassError(Exception):
    """A step names a class that is not listed."""


def pack_model(model: LatentModel, table: pd.DataFrame, arrays: Arrays) -> dict[str, Any]:
    """`{"steps": [...]}`, or `{"needs_code": what}` if the model cannot be saved as data."""
    writer = _Writer(table, dict(arrays))
    try:
        with _quietly(), under_conventions(model.conventions):
            writer.write(model)
    except NeedsCodeError as error:
        return {"needs_code": str(error)}
    except Exception as error:
        # The estimates are worth saving even so, and load into a model that the user builds.
        return {"needs_code": f"changes that its modules' arguments do not repeat ({error})"}
    arrays.update(writer.builder.arrays)
    return {"steps": writer.steps}


def build_model(steps: Iterable[Step], table: pd.DataFrame, arrays: Arrays) -> LatentModel:
    """The model, set up and without priors."""
    builder = _Builder(table, arrays)
    with _quietly():
        for step in steps:
            builder.take(step)
    for path, entry, prior in each_prior(builder.model):
        if is_data(prior):
            del builder.model.get_submodule(path).priors[entry]  # type: ignore[union-attr, operator]
    return builder.model


@contextmanager
def _quietly() -> Iterator[None]:
    """What there was to say of the model and its data was said when it was first built."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpatiotorchWarning)
        yield


@final
class _Builder:
    """Takes steps. `made` has the result of each."""

    model: LatentModel

    def __init__(self, table: pd.DataFrame, arrays: Arrays) -> None:
        self.table, self.arrays = table, arrays
        self.made: list[Any] = []

    def take(self, step: Step) -> None:
        result = None
        if "make" in step:
            if (make := maker(step["make"]) or kernel_maker(step["make"])) is None:
                raise UnknownClassError(step["make"])
            result = _call(make, {name: self._value(packed) for name, packed in step["arguments"].items()})
            if isinstance(result, LatentModel):
                self.model = result
        elif "set" in step:
            self._set(self.model.get_submodule(step["set"]), step["name"], self._value(step["value"]))
        elif "setup" in step:
            self.model.setup(self._rows(step["setup"]), reml=step["reml"])
        else:
            self.model = self.model.extended(self._rows(step["extend"]))
        self.made.append(result)

    def _value(self, packed: Any) -> Any:
        return unpack_value(packed, self.arrays, self._object)

    def _rows(self, packed: Any) -> pd.DataFrame:
        return self.table if packed is None else self._value(packed)

    def _object(self, tag: str, content: Any) -> Any:
        if tag == "at":
            owner, _, name = content.rpartition(".")
            module = self.model.get_submodule(owner)
            return {**module._modules, **module._parameters}[name]
        return self.made[content] if tag == "made" else unpack_prior(content)

    def _set(self, owner: torch.nn.Module, name: str, value: Any) -> None:
        is_part = name in owner._modules or name in owner._parameters
        if not is_part and (name.startswith("_") or not is_setting(getattr(type(owner), name, None))):
            raise ValueError(f"'{name}' is no setting of {type(owner).__name__}")
        if value is None and getattr(owner, name, None) is not None and name in ("response", "likelihood"):
            raise ValueError(f"a model needs its {name}")
        setattr(owner, name, value)


def _call(make: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    if not arguments:
        return make()
    listed = list(inspect.signature(make.__init__ if inspect.isclass(make) else make).parameters.values())
    if starred := [i for i, parameter in enumerate(listed) if parameter.kind is parameter.VAR_POSITIONAL]:
        *first, rest = (arguments.pop(parameter.name) for parameter in listed[1 : starred[0] + 1])
        return make(*first, *rest, **arguments)
    return make(**arguments)


@final
class _Writer:
    """Writes the steps for a model and takes each at once, so that it knows what they have built so far."""

    def __init__(self, table: pd.DataFrame, arrays: Arrays) -> None:
        self.steps: list[Step] = []
        self.builder = _Builder(table, arrays)
        # By the id of an object of the model: the object, its counterpart that was built, and how steps name that.
        self._twins: dict[int, tuple[Any, Any, dict[str, Any]]] = {}

    def write(self, model: LatentModel) -> None:
        for module in model.modules():
            _refuse_attached_code(module)
        self._value(model)
        self._repeat_changes(model._before_setup, is_set_up=False)
        first, *later = (data.value for data in model._learnt_from)
        self._add({"setup": self._rows(first), "reml": model.reml})
        for table in later:
            self._add({"extend": self._rows(table)})
        # Setting up and extending copy modules, so from here on a module is known by its place.
        self._twins = {key: twin for key, twin in self._twins.items() if not _is_part(twin[0])}
        self._repeat_changes(outline(model), is_set_up=True)
        built = {(path, entry): type(prior) for path, entry, prior in each_prior(self.builder.model)}
        for path, entry, prior in each_prior(model):
            if built.get((path, entry)) is not type(prior):
                pack_prior(prior)

    def _add(self, step: Step) -> None:
        self.builder.take(step)
        self.steps.append(step)

    def _value(self, value: Any) -> Any:
        return pack_value(value, self.builder.arrays, self._object)

    def _rows(self, table: pd.DataFrame) -> Any:
        own = self.builder.table
        return None if own.loc[:, own.columns.isin(table.columns)].equals(table) else self._value(table)

    def _object(self, item: Any) -> dict[str, Any]:
        if isinstance(item, torch.distributions.Distribution):
            return {"prior": pack_prior(item)}
        if id(item) not in self._twins:
            if isinstance(item, Spent):
                raise NeedsCodeError("a module that was given an iterator instead of a list")
            if (call := call_of(item) or kernel_call(item)) is None:
                raise NeedsCodeError(f"{full_name(item)}, which is not one of the classes that are saved")
            if isinstance(item, torch.nn.Module):
                _refuse_attached_code(item)
            self._add({"make": call[0], "arguments": {name: self._value(value) for name, value in call[1].items()}})
            self._twins[id(item)] = item, self.builder.made[-1], {"made": len(self.steps) - 1}
        return self._twins[id(item)][2]

    def _repeat_changes(self, attributes: Iterable[Attribute], *, is_set_up: bool) -> None:
        for path, name, value in attributes:
            built = getattr(self.builder.model.get_submodule(path), name, _ABSENT)
            if not _is_part(value):
                # A setting that the module does not have is the user's own note on it.
                is_same = built is _ABSENT or _comparable(built) == _comparable(value)
            elif id(value) in self._twins:
                is_same = self._twins[id(value)][1] is built
            elif is_same := self._stands_for(built, value, is_set_up):
                self._twins[id(value)] = value, built, {"at": f"{path}.{name}".lstrip(".")}
            if not is_same:
                self._add({"set": path, "name": name, "value": self._value(value)})

    def _stands_for(self, built: Any, part: Any, is_set_up: bool) -> bool:
        """Whether a part that a constructor or the set-up has made is the counterpart of the model's own."""
        if type(built) is not type(part) or any(twin is built for _, twin, _ in self._twins.values()):
            return False
        # The set-up gives some parameters their shape.
        return not (is_set_up and isinstance(part, Parameter)) or built.raw.shape == part.raw.shape


def _is_part(value: Any) -> bool:
    return isinstance(value, torch.nn.Module | torch.nn.Parameter)


def _comparable(value: Any) -> Any:
    if not is_setting(value):
        return _ABSENT
    return list(map(_comparable, value)) if isinstance(value, list | tuple) else getattr(value, "text", value)


def _refuse_attached_code(module: torch.nn.Module) -> None:
    kind = type(module)
    replaced = [value for name, value in vars(module).items() if inspect.isfunction(getattr(kind, name, None))]
    for function in [*module._forward_pre_hooks.values(), *module._forward_hooks.values(), *replaced]:
        raise NeedsCodeError(f"the function {full_name(function)}, attached to its {kind.__name__}")
