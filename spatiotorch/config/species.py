"""The settings that recipes for several species share: a long or a wide table, and a family for each species."""

import copy
from abc import ABC
from collections.abc import Sequence
from typing import Self

import pandas as pd
import torch
from pydantic import model_validator

from spatiotorch.config.recipe import FamilySetting, Recipe, families_for
from spatiotorch.conventions import conventions
from spatiotorch.errors import InputError
from spatiotorch.formulas.expression import Expression
from spatiotorch.messages import listing
from spatiotorch.nn.likelihoods.base import ONLY_ZEROS, Likelihood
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


def never_caught(
    table: pd.DataFrame, response: str, species: str, family: Likelihood, weights: str | None
) -> list[str]:
    """The species that have only zeros. They say nothing of any field, so a recipe leaves them out of its fields."""
    if conventions() == 1:
        return []
    table = table if weights is None else table[Expression(weights).learn(table)(table) != 0]
    levels, y = Levels(table, species), torch.tensor(Expression(response).learn(table)(table))
    codes, found = levels.codes(table), []
    for code, label in enumerate(levels.labels):
        if not y[rows := codes == code].any():
            own = copy.deepcopy(family)
            own.setup(table)
            found += [label] * (own.degenerate(y[rows], **own.extras(table[rows])) == ONLY_ZEROS)
    if len(found) == len(levels):
        raise InputError(f"Every species has only zeros: {listing(found)}. Check the columns and any query.")
    return found
