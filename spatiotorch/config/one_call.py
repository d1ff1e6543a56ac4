"""What the `fit` and `model` functions of every model type share: their keywords become a config."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypedDict, TypeVar, get_type_hints

import numpy as np
import pandas as pd
import torch

from spatiotorch.config.config import Config
from spatiotorch.config.files import Files
from spatiotorch.config.model_types import recipe_class
from spatiotorch.config.python_values import as_plain_data
from spatiotorch.config.recipe import Recipe
from spatiotorch.config.validation import nearest
from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.naming import Value
from spatiotorch.nn.parameter import LogDensity
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import per_row
from spatiotorch.tables import has_column
from spatiotorch.training import fitting

F = TypeVar("F", bound=Callable[..., Any])

Table: TypeAlias = pd.DataFrame | str | os.PathLike[str] | Mapping[str, Any]
Family = str | Mapping[str, Any]
MeshOrSettings = Mesh | Mapping[str, Any]

_AREA = "cell_area"


class GridKeywords(TypedDict, total=False):
    grid: Table | None
    area: str | float | Sequence[float] | np.ndarray | pd.Series | None


class FitKeywords(TypedDict, total=False):
    """The arguments of `spatiotorch.fit`."""

    reml: bool | None
    start: Mapping[str, Value] | None
    fixed: Mapping[str, Value] | None
    priors: Mapping[str, LogDensity | torch.distributions.Distribution] | None
    standard_errors: bool
    max_steps: int
    device: str | torch.device
    log_dir: str | os.PathLike[str] | None
    run_name: str | None
    hparams: Mapping[str, Any] | None
    progress: bool
    callbacks: Sequence[Any]
    logger: Any
    ckpt_path: str | os.PathLike[str] | None


class SpeciesKeywords(GridKeywords, total=False):
    response: str | None
    species: str | None
    responses: Sequence[str] | None
    species_order: Sequence[str] | None
    family: Family
    formula: str | None


def fitted(kind: str, table: Table, keywords: Mapping[str, Any]) -> Fit:
    options = {key: value for key, value in keywords.items() if key in FitKeywords.__annotations__}
    settings = {key: value for key, value in keywords.items() if key not in options}
    # These two are plain data, so that the saved config and the report can show them.
    section = {key: options.pop(key) for key in ("reml", "max_steps") if options.get(key) is not None}
    return _config(kind, "fit", table, settings, section).fit(**options)


def unfitted(kind: str, table: Table, keywords: Mapping[str, Any]) -> LatentModel:
    config = _config(kind, "model", table, dict(keywords), {})
    model = config.build(config.prepare(), progress=False)
    model.prepare_table = _Preparation(config.recipe, replace(config.files, given={}))
    return model


def with_keywords(kind: str, keywords: type) -> Callable[[F], F]:
    """Spell out `**keywords` in a function's signature, with the recipe's defaults, for `help` and notebooks."""

    def decorate(function: F) -> F:
        fields, of_fit = recipe_class(kind).model_fields, inspect.signature(fitting.fit).parameters
        hints, own = get_type_hints(keywords), inspect.signature(function)
        defaults = {name: field.default for name, field in fields.items()} | dict.fromkeys(GridKeywords.__annotations__)
        defaults |= {name: parameter.default for name, parameter in of_fit.items()}
        defaults |= {name: inspect.Parameter.empty for name, field in fields.items() if field.is_required()}
        names = sorted(hints, key=lambda name: (name not in fields, name in of_fit))
        listed = [
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=_plain(defaults[name]), annotation=hints[name]
            )
            for name in names
        ]
        function.__signature__ = own.replace(parameters=[own.parameters["table"], *listed])  # type: ignore[attr-defined]
        return function

    return decorate


def _plain(default: Any) -> Any:
    return default.model_dump(exclude_defaults=True) if hasattr(default, "model_dump") else default


def _config(kind: str, function: str, table: Table, settings: dict[str, Any], fit: dict[str, Any]) -> Config:
    name = f"spatiotorch.{kind}.{function}"
    if not isinstance(table, pd.DataFrame | str | os.PathLike | Mapping) or (isinstance(table, str) and " ~ " in table):
        raise InputError(f"{name} takes the table first, as a data frame or a path, and the rest as keywords.")
    known = [key for key in (*recipe_class(kind).model_fields, *GridKeywords.__annotations__) if key != "type"]
    known += FitKeywords.__annotations__ if function == "fit" else []
    for key in (key for key in settings if key not in known):
        hint = f"Did you mean `{near}`?" if (near := nearest(key, known)) else f"It takes {', '.join(known)}."
        hint = "Give it to spatiotorch.fit." if key in FitKeywords.__annotations__ else hint
        raise InputError(f"{name} has no argument `{key}`. {hint}")
    grid = _grid_section(settings.pop("grid", None), settings.pop("area", None))
    files = Files(Files().folder.absolute())
    content = as_plain_data({"data": table, "model": {"type": kind} | settings, "grid": grid, "fit": fit}, files)
    return Config(content, files, name)


def _grid_section(grid: Table | None, area: Any) -> Any:
    if area is None:
        return grid
    if grid is None:
        raise InputError("`area` gives the area of each cell of `grid`. Give the grid too.")
    section = dict(grid) if isinstance(grid, Mapping) else {"path": grid}
    if np.ndim(area) == 0:
        return section | {"area": area}
    cells = section.get("path")
    if not isinstance(cells, pd.DataFrame):
        raise InputError("A vector of areas needs the grid as a data frame. Or give `area` the name of a column.")
    return section | {"path": cells.assign(**{_AREA: per_row(area, cells, "area")}), "area": _AREA}


@dataclass(frozen=True)
class _Preparation:
    """What a config does to its table before fitting. A table that has been through it stays as it is."""

    recipe: Recipe
    files: Files

    def __call__(self, table: pd.DataFrame) -> pd.DataFrame:
        is_stacked = getattr(self.recipe, "responses", None) is not None and has_column(table, "response")
        return table if is_stacked else self.recipe.prepare(self.recipe.select(table, self.files))
