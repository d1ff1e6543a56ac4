"""A config: which table to read, which model to build, how to fit it and where to predict."""

import contextlib
import html
import json
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, final

import pandas as pd
import yaml

from spatiotorch.config.base_settings import Settings
from spatiotorch.config.files import Files, path_of
from spatiotorch.config.grid_check import check_grid
from spatiotorch.config.mesh_settings import polygons_in
from spatiotorch.config.model_types import MODEL_TYPES, recipe_class
from spatiotorch.config.python_values import as_plain_data
from spatiotorch.config.recipe import Context, Recipe
from spatiotorch.config.sections import ConfigSettings, FitSettings, GridSettings, ReportSettings, TableSettings
from spatiotorch.config.validation import nearest, validated, where
from spatiotorch.config.yaml_text import Document, read_document
from spatiotorch.domains.gis_positions import data_crs, with_positions
from spatiotorch.errors import InputError
from spatiotorch.flags import require_flags
from spatiotorch.linalg import warm_up
from spatiotorch.nn.model import LatentModel
from spatiotorch.results.fit import Fit
from spatiotorch.results.saving import Origin
from spatiotorch.tables import input_checksum
from spatiotorch.training.fitting import fit
from spatiotorch.training.preparing import usable_rows

_FOR_BUILDING = ("device", "progress", "reml", "fixed", "priors")
_SECTIONS: dict[str, type[Settings]] = {
    "data": TableSettings,
    "grid": GridSettings,
    "fit": FitSettings,
    "report": ReportSettings,
}


def read_config(path: str | os.PathLike[str] | Mapping[str, Any], *, allow_code: bool = False) -> "Config":
    """Read and check a config, and read its tables.

    Args:
        path: a YAML file, whose paths are relative to it. Or the same content as a dictionary, whose paths are
            relative to the working folder, and which may hold data frames, meshes, trees and graphs in their place.
        allow_code: let a config of `type: module` run the Python file that it names. Nothing else runs code.

    Returns:
        The config, whose `fit()` fits it.
    """
    require_flags(allow_code=allow_code)
    if isinstance(path, Mapping):
        files = Files(Path.cwd())
        return Config(as_plain_data(path, files), files, allow_code=allow_code)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A config is the path of a YAML file or a dictionary, not a {type(path).__name__}.")
    path = Path(path).expanduser()
    return Config(read_document(path), Files(path.parent.absolute()), path.name, allow_code=allow_code)


def checked_settings(document: Document, name: str) -> tuple[ConfigSettings, Recipe]:
    """All that can be checked without reading another file."""
    if not isinstance(document.content, dict):
        raise InputError(f"{name} is not a config, which has `data:` and `model:`. `spatiotorch init` writes one.")
    kind = document.content["model"].get("type") if isinstance(document.content.get("model"), dict) else None
    recipe = recipe_class(kind) if isinstance(kind, str) and kind in MODEL_TYPES else None
    sections: dict[str, Any] = _SECTIONS | ({} if recipe is None else {"model": recipe})
    settings = validated(ConfigSettings, document, name, (), sections)
    if recipe is None:
        found = "is missing" if kind is None else f"is {str(kind)[:80]!r}"
        hint = f" Did you mean {near}?" if (near := nearest(kind, list(MODEL_TYPES))) else ""
        place = where(document, name, ("model", "type"))
        raise InputError(f"{place}: `model.type` must be one of {', '.join(MODEL_TYPES)}, but {found}.{hint}")
    return settings, validated(recipe, document, name, ("model",), sections)


def filled(settings: ConfigSettings, recipe: Recipe, *, nulls: bool = True) -> dict[str, Any]:
    """A config as JSON data with its defaults written out, which means the same when the defaults have changed."""
    content = settings.model_dump(exclude_none=not nulls)
    content["model"] = {"type": settings.model["type"]} | recipe.model_dump(by_alias=True, exclude_none=not nulls)
    return json.loads(json.dumps({name: section for name, section in content.items() if section != {}}))


@final
class Config:
    """What `read_config` returns. Only `table`, `grid`, `prepare`, `build` and `fit` are public.

    Attributes:
        recipe: the `model` section, which builds the model; `settings` has the other sections.
        content: every setting, with the defaults filled in. It is what a run saves.
        table, grid: the rows to use, as they were read. `rows` counts those that were left out.
        area, region: the grid's expression for the area of a cell, and any column that divides it into regions.
        counts_cells: whether there is a grid that gives no area, so that each cell counts as 1.
    """

    def __init__(
        self,
        document: Document | dict[str, Any],
        files: Files,
        name: str = "the config",
        *,
        allow_code: bool = False,
        saved: Origin | None = None,
    ) -> None:
        document = document if isinstance(document, Document) else Document(document, {})
        self.settings, self.recipe = checked_settings(document, name)
        self.content = filled(self.settings, self.recipe)
        self.files, self.name = files, name
        self.recipe.load_code(files, allow_code, name)
        grid = self.settings.grid
        self.counts_cells = grid is not None and grid.area is None
        self.area = "1" if grid is None or grid.area is None else grid.area
        self.region = None if grid is None else grid.region
        self._checksums = {} if saved is None else dict(saved.checksums)
        if saved is not None:
            self.table, self.grid, self.rows = saved.table, saved.grid, saved.rows
            self._arrays = dict(files.arrays)
            return
        table, rows = self.settings.data.read(files)
        names, crs = self.recipe.positions()
        if names:
            table = with_positions(table, names, data_crs(crs, None))
        self.table, self.grid = self.recipe.select(table, files), None
        self._arrays = dict(files.arrays)
        self.rows = {"data": rows | {"dropped_by_model": len(table) - len(self.table), "used": len(self.table)}}
        if grid is not None:
            self.grid, self.rows["grid"] = grid.read(files)
            if names:
                self.grid = with_positions(self.grid, names, data_crs(crs, table))
        if (land := self.settings.report.land) is not None:
            # Now, so that a fault in it costs no fit and the run keeps it.
            polygons_in(land, None, names or ("x", "y"), files, "land")
        self.checksums()

    def prepare(self) -> pd.DataFrame:
        """`table` as the model takes it, with one row for each observation: a wide table is stacked."""
        return self.recipe.prepare(self.table)

    def build(self, table: pd.DataFrame, **fit_options: Any) -> LatentModel:
        """The model for rows of `prepare()`, without the `fit` section. The options are for any preliminary fit."""
        return self.recipe.build(table, self._context(fit_options))

    def _context(self, fit_options: dict[str, Any]) -> Context:
        # What an earlier model remembered, such as a first stage, may be that of other rows or options.
        self.files.arrays = dict(self._arrays)
        return Context(self.files, self.grid, self.area, fit_options)

    def fit(self, **options: Any) -> Fit:
        """Takes the arguments of `spatiotorch.fit`, which replace those of the `fit` section.

        A grid that the model cannot predict on is refused before the fit.
        """
        warm_up()
        options = self.settings.fit.options() | options
        began = time.perf_counter()
        table = self.prepare()
        context = self._context({key: options[key] for key in _FOR_BUILDING if key in options})
        model = self.recipe.build(table, context)
        table = usable_rows(model, table)
        if not model.is_set_up:
            model.setup(table, reml=bool(options["reml"]))
        building = time.perf_counter() - began
        if self.grid is not None:
            check_grid(model, table, self.grid, self.area, self.region)
        checksums = self.checksums()
        result = fit(model, table, **options)
        result.record.seconds["fit"] += building
        result.record.factorizations += context.factorizations
        kept = dict(self.files.tables), dict(self.files.texts), dict(self.files.arrays)
        result.origin = Origin(self.content, checksums, self.rows, self.table, self.grid, *kept)
        return result

    def __repr__(self) -> str:
        return f"{self._size()}\n{self._yaml()}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._size())}</p><pre>{html.escape(self._yaml())}</pre>"

    def _size(self) -> str:
        grid = "" if self.grid is None else f" and a grid of {len(self.grid):,}"
        return f"Config of a table of {len(self.table):,} rows{grid}"

    def _yaml(self) -> str:
        """The settings that differ from their defaults."""
        content = self.settings.model_dump(mode="json", exclude_defaults=True)
        return yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100).strip()

    def checksums(self) -> dict[str, str]:
        """Of each file that has been read so far, by its path as written."""
        tables = [section.path for section in (self.settings.data, self.settings.grid) if section is not None]
        for path in [*tables, *self.files.tables, *map(path_of, self.files.texts)]:
            if path not in self._checksums:
                self._checksums[path] = input_checksum(self.files.resolve(path))
        return dict(self._checksums)

    def changes_from(self, content: dict[str, Any], checksums: Mapping[str, str]) -> list[str]:
        """The keys and files that differ from those of an earlier fit."""
        # A config that an earlier version saved lacks the keys that were added since.
        with contextlib.suppress(InputError):
            content = filled(*checked_settings(Document(content, {}), "the earlier config"))
        keys = [f"`{key}`" for key in _differences(self.content, content, "")]
        return keys + [path for path, before in checksums.items() if input_checksum(self.files.resolve(path)) != before]


def _differences(now: Any, before: Any, key: str) -> list[str]:
    if now == before:
        return []
    if not (isinstance(now, dict) and isinstance(before, dict)):
        return [key]
    found = [d for k in now | before for d in _differences(now.get(k), before.get(k), f"{key}.{k}".lstrip("."))]
    return found or [key]
