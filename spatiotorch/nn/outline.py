"""What a model holds at one moment. Compared with a newly built model, it shows what was changed after construction."""

from typing import Any, NamedTuple

import numpy as np
import torch

from spatiotorch.formulas.expression import Expression
from spatiotorch.formulas.formula import Formula


class Attribute(NamedTuple):
    """A submodule, a torch parameter or a public setting of the module at `path`."""

    path: str
    name: str
    value: Any


def outline(model: torch.nn.Module) -> tuple[Attribute, ...]:
    """Every module's attributes, with each owner before its parts."""
    found = []
    for path, module in model.named_modules():
        public = {name: value for name, value in vars(module).items() if name[0] != "_" and name != "training"}
        settings = {name: _copy(value) for name, value in public.items() if is_setting(value)}
        held = {**module._modules, **module._parameters, **settings}
        found += [Attribute(path, name, value) for name, value in held.items()]
    return tuple(found)


def is_setting(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(is_setting, value))
    return value is None or isinstance(value, str | int | float | np.number | np.bool_ | Expression | Formula)


def _copy(value: Any) -> Any:
    return type(value)(map(_copy, value)) if type(value) in (list, tuple) else value
