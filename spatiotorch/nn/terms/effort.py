"""An offset of log(effort) for species that may each measure effort in a column of their own, or not at all."""

from collections.abc import Mapping
from typing import final

import numpy as np
import pandas as pd
import torch

from spatiotorch.errors import InputError
from spatiotorch.formulas.expression import Expression
from spatiotorch.nn.terms.base import Design
from spatiotorch.nn.terms.offset import Offset
from spatiotorch.tables import Levels, describe_rows


@final
class Effort(Offset):
    """`efforts` has an expression for each species that has an offset; it is read in that species' rows alone."""

    def __init__(self, species: str, efforts: Mapping[str, str]) -> None:
        super().__init__("0")
        self.species_column = species
        self.efforts = {label: Expression(text) for label, text in efforts.items()}

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*(name for e in self.efforts.values() for name in e.columns), self.species_column]))

    def setup(self, table: pd.DataFrame) -> None:
        self._levels = Levels(table, self.species_column)
        for expression in self.efforts.values():
            expression.learn(table)

    def design(self, table: pd.DataFrame) -> Design:
        codes, effort = self._levels.codes(table), np.ones(len(table))
        for label, expression in self.efforts.items():
            if (own := codes == self._levels.labels.index(label)).any():
                effort[own] = expression(table[own])
                if (wrong := effort <= 0).any():
                    raise InputError(
                        f"The effort '{expression.text}' of {label} is zero or less in {describe_rows(table, wrong)}. "
                        "Correct those cells, or leave out samples that were not taken."
                    )
        return Design(data={"values": torch.tensor(np.log(effort))})
