"""The recipes by their `type` in a config. Each is imported only when it is used."""

import importlib

from spatiotorch.config.recipe import Recipe
from spatiotorch.errors import InputError

_RECIPES = {
    "distribution": "Distribution",
    "graphical": "Graphical",
    "community": "Community",
    "joint_gp": "JointGP",
}


def recipe_class(kind: object) -> type[Recipe]:
    if not isinstance(kind, str) or kind not in _RECIPES:
        raise InputError(f"`model.type` must be one of {', '.join(_RECIPES)}, not {kind!r}.")
    return getattr(importlib.import_module(f"spatiotorch.models.{kind}.recipe"), _RECIPES[kind])
