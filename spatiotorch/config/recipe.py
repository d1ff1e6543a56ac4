"""A recipe is the `model:` part of a config: settings that compose modules into a `LatentModel`."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from spatiotorch.config.base_settings import Settings
from spatiotorch.config.files import Files
from spatiotorch.domains.coordinates import longitude_first
from spatiotorch.errors import InputError
from spatiotorch.nn.likelihoods.base import Likelihood
from spatiotorch.nn.likelihoods.families import family
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.terms.base import Term
from spatiotorch.tables.levels import Levels, level_value

FamilySetting = str | dict[str, Any]


@dataclass
class Context:
    """What a recipe may need besides the observations.

    Attributes:
        grid, area: the prediction grid and its expression for the cells' areas, for a model that involves an index.
        fit_options: arguments for any preliminary fit.
        factorizations: those of preliminary fits, which the recipe adds here so that the run counts them.
    """

    files: Files = field(default_factory=Files)
    grid: pd.DataFrame | None = None
    area: str = "1"
    fit_options: dict[str, Any] = field(default_factory=dict)
    factorizations: int = 0


class Recipe(Settings, ABC):
    def load_code(self, files: Files, allowed: bool, config_name: str) -> None:
        """Read any Python file that the recipe runs, or refuse if that is not `allowed`."""

    def positions(self) -> tuple[Sequence[str], str | None]:
        """The columns that take the positions of a GIS file, if the model has a mesh, and the mesh's `crs`."""
        if getattr(self, "mesh", None) is None:
            return (), None
        names, crs = getattr(self, "coordinates", ()), getattr(self, "crs", None)
        return names if crs is None else longitude_first(names), crs

    def select(self, table: pd.DataFrame, files: Files) -> pd.DataFrame:
        """The rows that the model can use, with a warning about any others. Runs when a config's table is read."""
        return table

    def prepare(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table as the model takes it, with one row for each observation."""
        return table

    @abstractmethod
    def build(self, table: pd.DataFrame, context: Context | None = None) -> LatentModel:
        """The model, not yet set up, for a table that `prepare` gave."""


def only(dumped: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    """Those of a part's dumped settings that have an effect, and so belong in a saved config."""
    return {key: value for key, value in dumped.items() if key in keys}


def families_for(labels: Sequence[str], setting: FamilySetting, kind: str) -> dict[str, FamilySetting]:
    """The family of each label, from one for all or a mapping by label. Messages call the labels `kind`."""
    if isinstance(setting, str) or ("name" in setting and "name" not in labels):
        return dict.fromkeys(labels, setting)
    known = Levels(pd.DataFrame({kind: pd.Series(labels, dtype=object)}), kind, labels)
    codes = known.match([level_value(key) for key in setting])
    if sorted(codes) != list(range(len(labels))):
        raise InputError(
            f"`family` lists {', '.join(setting)}, but the {kind} are {', '.join(labels)}. Give one for each."
        )
    given = dict(zip(codes, setting.values(), strict=True))
    return {label: given[code] for code, label in enumerate(labels)}


def predictor_position(likelihood: Likelihood, part: str) -> int:
    if part not in likelihood.predictors:
        raise InputError(f"The family has no part '{part}'. Its parts: {' and '.join(likelihood.predictors)}.")
    return likelihood.predictors.index(part)


def model_terms(parts: Mapping[str, Mapping[str, Term]]) -> Mapping[str, Term] | Mapping[str, Mapping[str, Term]]:
    """The terms of each predictor, as `LatentModel` takes them."""
    return parts if len(parts) > 1 else next(iter(parts.values()))


def likelihood_from(setting: FamilySetting, **options: Any) -> Likelihood:
    """From a family's name, or from a mapping with `name` and the family's options."""
    if isinstance(setting, str):
        return family(setting, **options)
    if "name" not in setting:
        raise InputError(f"A family with options needs its name, as in {{name: student_t, df: 5}}, but is {setting}.")
    return family(**{**options, **setting})
