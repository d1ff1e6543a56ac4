"""A Gaussian random effect: by * (A u), with u ~ N(0, sd² Q⁻¹) and A the precision's projection."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spatiotorch.errors import InputError
from spatiotorch.formulas.expression import Expression
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.scaled import Scaled
from spatiotorch.nn.terms.base import Design, Start, Term


class Field(Term):
    """A spatial or spatio-temporal field, a random intercept or a series, as the precision decides.

    Args:
        precision: the correlation among the values. Give one module to several fields to share its parameters.
        by: an expression that multiplies the field, which makes it a varying coefficient or a random slope.
        scaled: False if the precision has its own variance, so that the field needs no `sd`.
    """

    precision: Precision

    def __init__(self, precision: Precision, *, by: str | None = None, scaled: bool = True) -> None:
        if not isinstance(precision, Precision):
            raise InputError(f"Field takes a precision, such as nn.Matern(mesh), not a {type(precision).__name__}.")
        super().__init__(Scaled(precision) if scaled else precision)
        self.by = None if by is None else Expression(by)
        self._size_of_by = 1.0

    @property
    def sd(self) -> Parameter:
        return self.precision.sd  # type: ignore[return-value]

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.precision.columns, *(() if self.by is None else self.by.columns))

    def setup(self, table: pd.DataFrame) -> None:
        if self.by is not None:
            self.by.learn(table)
            self._size_of_by = float(np.sqrt(np.mean(self.by(table) ** 2)))
            if self._size_of_by == 0:
                raise InputError(f"'{self.by.text}' is zero in every row, so its coefficient cannot vary. Remove it.")

    def design(self, table: pd.DataFrame) -> Design:
        matrix = self.precision.project(table)
        if self.by is not None:
            scaled = matrix.data * np.repeat(self.by(table), np.diff(matrix.indptr))
            matrix = sp.csr_matrix((scaled, matrix.indices, matrix.indptr), shape=matrix.shape)
        return Design(matrix)

    def start(self, design: Design, start: Start) -> None:
        if isinstance(self.precision, Scaled):
            self.sd.suggest(start.scale * (1.0 if self.by is None else 0.5 / self._size_of_by))
