"""A known part of the predictor, such as the log of the area swept."""

import pandas as pd
import torch
from torch import Tensor

from spatiotorch.formulas.expression import Expression
from spatiotorch.nn.terms.base import Design, Term


class Offset(Term):
    """An expression over columns. Indices and other densities leave it out."""

    def __init__(self, expression: str) -> None:
        super().__init__()
        self.expression = Expression(expression)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.expression.columns)

    def setup(self, table: pd.DataFrame) -> None:
        self.expression.learn(table)

    def design(self, table: pd.DataFrame) -> Design:
        return Design(data={"values": torch.tensor(self.expression(table))})

    def forward(self, design: Design, reads: Tensor | None) -> Tensor:
        return design.data["values"]
