"""The sections of a config. That of `model` is a recipe, chosen by its `type`.

Importing this loads no torch, so that a command can find its responses and start its workers at once.
"""

from typing import Any, Literal

import pandas as pd
from pydantic import Field, field_validator

from spatiotorch.config.base_settings import Settings
from spatiotorch.config.files import Files
from spatiotorch.errors import InputError
from spatiotorch.formulas.expression import Expression
from spatiotorch.tables import drop_missing, read_table
from spatiotorch.training.defaults import MAX_STEPS

Values = dict[str, float | list[float] | list[list[float]]]


class ReadingSettings(Settings):
    """The arguments of `read_table`."""

    missing: list[float | str] | float | str = []
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: int | str | None = None
    header_row: int | None = Field(default=None, ge=1)
    date_order: Literal["dmy", "mdy"] | None = None

    def reading(self) -> dict[str, Any]:
        return self.model_dump(include=set(ReadingSettings.model_fields))


class TableSettings(ReadingSettings):
    path: str = Field(min_length=1)
    query: str | None = None
    drop_missing: list[str] = []

    @field_validator("drop_missing", mode="before")
    @classmethod
    def _names_columns(cls, value: Any) -> Any:
        if value is True:
            raise ValueError("list the columns in which a missing value drops the row, as in [depth, temperature]")
        return [value] if isinstance(value, str) else value or []

    def read(self, files: Files) -> tuple[pd.DataFrame, dict[str, int]]:
        """The rows to use, and the count of those read and left out."""
        whole = read_table(files.source(self.path), **self.reading())
        # Missing values go first, so that a query on the same column has nothing to warn of.
        complete, dropped = drop_missing(whole, self.drop_missing)
        if complete.empty:
            raise InputError(f"Every row of {self.path} lacks one of {', '.join(self.drop_missing)} (`drop_missing`).")
        table = complete if self.query is None else Expression(self.query).select(complete)
        left_out = len(complete) - len(table)
        return table, {"read": len(whole), "dropped_missing": dropped, "dropped_by_query": left_out, "used": len(table)}


class GridSettings(TableSettings):
    area: str | None = None
    region: str | None = None


class FitSettings(Settings):
    reml: bool = False
    start: Values = {}
    fixed: Values = {}
    priors: dict[str, dict[str, Any]] = {}
    max_steps: int = Field(default=MAX_STEPS, ge=0)

    @field_validator("priors")
    @classmethod
    def _are_priors(cls, priors: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        for prior in priors.values():
            _prior(prior)
        return priors

    def options(self) -> dict[str, Any]:
        """The arguments of `spatiotorch.fit`."""
        return self.model_dump() | {"priors": {name: _prior(prior) for name, prior in self.priors.items()}}


class ReportSettings(Settings):
    land: str | None = None


class ConfigSettings(Settings):
    data: TableSettings
    model: dict[str, Any]
    grid: GridSettings | None = None
    fit: FitSettings = FitSettings()
    report: ReportSettings = ReportSettings()

    @field_validator("data", "grid", mode="before")
    @classmethod
    def _path_alone(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value

    @field_validator("fit", "report", mode="before")
    @classmethod
    def _all_commented_out(cls, value: Any) -> Any:
        return {} if value is None else value


def _prior(setting: dict[str, Any]) -> Any:
    from spatiotorch.nn.priors import prior_from

    return prior_from(setting)
