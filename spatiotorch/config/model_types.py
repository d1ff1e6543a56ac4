"""The one list of model types. A type's folder under `models` is imported only when the type is used."""

import importlib
from typing import Any, NamedTuple


class ModelType(NamedTuple):
    """`recipe` is the name of the class in the folder's recipe.py, and `title` heads a run's report."""

    recipe: str
    title: str


MODEL_TYPES = {
    "distribution": ModelType("Distribution", "Distribution model"),
    "graphical": ModelType("Graphical", "Graphical model"),
    "community": ModelType("Community", "Community model"),
    "joint_gp": ModelType("JointGP", "Joint Gaussian process model"),
    "module": ModelType("UserModule", "Model"),
}


def recipe_class(kind: str) -> Any:
    return getattr(importlib.import_module(f"spatiotorch.models.{kind}.recipe"), MODEL_TYPES[kind].recipe)
