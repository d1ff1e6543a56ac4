"""The settings that recipes for several species share: a long or a wide table, and a family for each species."""

from abc import ABC
from collections.abc import Sequence
from typing import Self

import pandas as pd
from pydantic import model_validator

from spatiotorch.config.recipe import FamilySetting, Recipe, families_for
from spatiotorch.tables import Levels, column
from spatiotorch.tables.stacking import stack_responses


class SpeciesRecipe(Recipe, ABC):
    """Either `response` and `species` name columns of a long table, or `responses` names those of a wide one.

    `family` is one family for all, each species with its own parameters, or a mapping from species to families.
    """

    response: str | None = None
    species: str | None = None
    responses: list[str] | None = None
    species_order: list[str] | None = None
    family: FamilySetting

    @model_validator(mode="after")
    def _long_or_wide(self) -> Self:
        is_long = self.response is not None and self.species is not None and self.responses is None
        if not is_long and (self.responses is None or self.response is not None or self.species is not None):
            raise ValueError("give `response` and `species` for a long table, or `responses` for a wide one")
        return self

    @property
    def response_column(self) -> str:
        return self.response or "response"

    @property
    def species_column(self) -> str:
        return self.species or "species"

    def prepare(self, table: pd.DataFrame) -> pd.DataFrame:
        """A long table whose species column is categorical, in the order that the model uses."""
        if self.responses is not None:
            table = stack_responses(table, self.responses, self.species_column, self.response_column)
        levels = Levels(table, self.species_column, order=self.species_order)
        name = str(column(table, self.species_column).name)
        return table.assign(**{name: pd.Categorical.from_codes(levels.codes(table), levels.labels)})

    def families(self, species: Sequence[str]) -> dict[str, FamilySetting]:
        """Each species' family."""
        return families_for(species, self.family, "species")
