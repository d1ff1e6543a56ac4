"""A config: which table to read, which model to build, how to fit it and where to predict."""

import time
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from pydantic import ValidationError

from spatiotorch.errors import InputError
from spatiotorch.models.files import Files
from spatiotorch.models.recipe import Context, Recipe, Settings
from spatiotorch.models.registry import recipe_class
from spatiotorch.nn.priors import prior_from
from spatiotorch.tables import Expression, read_table, read_text
from spatiotorch.training.fitting import MAX_STEPS, fit, load_trainer
from spatiotorch.training.result import Fit


class TableSettings(Settings):
    path: str
    query: str | None = None

    def read(self, files: Files) -> pd.DataFrame:
        table = read_table(files.resolve(self.path))
        if self.query is None:
            return table
        query = Expression(self.query)
        query.learn(table)
        return query.select(table)


class GridSettings(TableSettings):
    area: str = "1"
    region: str | None = None


class FitSettings(Settings):
    reml: bool = False
    start: dict[str, Any] = {}
    fixed: dict[str, Any] = {}
    priors: dict[str, dict[str, Any]] = {}
    max_steps: int = MAX_STEPS

    def options(self) -> dict[str, Any]:
        """The arguments of `spatiotorch.fit`."""
        return self.model_dump() | {"priors": {name: prior_from(prior) for name, prior in self.priors.items()}}


class _Document(Settings):
    data: TableSettings
    model: dict[str, Any]
    grid: GridSettings | None = None
    fit: FitSettings = FitSettings()


class Config:
    def __init__(self, document: Any, files: Files) -> None:
        try:
            self.settings = _Document.model_validate(document)
            self.recipe: Recipe = recipe_class(self.settings.model.get("type")).model_validate(self.settings.model)
        except ValidationError as error:
            raise InputError(str(error)) from None
        self.files = files
        self.table = self.settings.data.read(files)
        self.grid = None if self.settings.grid is None else self.settings.grid.read(files)
        self.area = "1" if self.settings.grid is None else self.settings.grid.area

    def fit(self, **options: Any) -> Fit:
        load_trainer()
        began = time.perf_counter()
        table = self.recipe.prepare(self.table)
        model = self.recipe.build(table, Context(self.files, self.grid, self.area))
        building = time.perf_counter() - began
        result = fit(model, table, **(self.settings.fit.options() | options))
        result.record.seconds["fit"] += building
        return result


def read_config(path: str | Path) -> Config:
    return Config(yaml.safe_load(read_text(path)), Files(Path(path).parent))
