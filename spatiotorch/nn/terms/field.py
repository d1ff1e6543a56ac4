"""A Gaussian random effect: by * (A u), with u ~ N(0, sd² Q⁻¹) and A the precision's projection.

If `by` is a factor, each level l has values of its own, u[l] ~ N(0, sd[l]² Q⁻¹), which reach the rows at that level.
"""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spatiotorch.errors import InputError, TooLargeError
from spatiotorch.flags import require_flags
from spatiotorch.formulas.expression import Expression
from spatiotorch.formulas.factors import factor_of, grouped_column
from spatiotorch.nn.capabilities import VariesBy
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.kronecker import Kronecker
from spatiotorch.nn.precisions.scaled import Scaled
from spatiotorch.nn.precisions.variables import Variables
from spatiotorch.nn.terms.base import Design, Start, Term
from spatiotorch.tables.columns import quoted
from spatiotorch.tables.levels import Levels

# Each level has a standard deviation to estimate.
MAX_LEVELS = 100


class Field(Term, VariesBy):
    """A spatial or spatio-temporal field, a random intercept or a series, as the precision decides.

    Args:
        precision: the correlation among the values. Give one module to several fields to share its parameters.
        by: an expression that multiplies the field, which makes it a varying coefficient or a random slope. A factor,
            or `C(column)`, gives each of its levels a field and an `sd` of its own.
        scaled: False if the precision has its own variance, so that the field needs no `sd`.

    Attributes:
        levels: after `setup`, the levels of `by` if it is a factor, and otherwise None.
    """

    precision: Precision

    def __init__(self, precision: Precision, *, by: str | None = None, scaled: bool = True) -> None:
        require_flags(scaled=scaled)
        if not isinstance(precision, Precision):
            raise InputError(f"Field takes a precision, such as nn.Matern(mesh), not a {type(precision).__name__}.")
        super().__init__(Scaled(precision) if scaled else precision)
        grouped = grouped_column(by) if isinstance(by, str) else None
        self.by = None if by is None else Expression(by if grouped is None else quoted(grouped))
        self.levels: Levels | None = None
        self._grouped, self._scaled = grouped, scaled
        self._size_of_by = 1.0

    @property
    def sd(self) -> Parameter:
        owner = self.precision if self.levels is None else self.precision.outer
        return owner.sd  # type: ignore[return-value, union-attr]

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.precision.columns, *(self.by.columns if self.by is not None and self.levels is None else ()))

    def setup(self, table: pd.DataFrame) -> None:
        if self.by is None or self.levels is not None:
            return
        if factor := self._grouped or factor_of(self.by.text, table):
            self._repeat_for(Levels(table, factor), table)
            return
        self.by.learn(table)
        self._size_of_by = float(np.sqrt(np.mean(self.by(table) ** 2)))
        if self._size_of_by == 0:
            raise InputError(f"'{self.by.text}' is zero in every row, so its coefficient cannot vary. Remove it.")

    def multiplier(self, table: pd.DataFrame) -> np.ndarray:
        return np.ones(len(table)) if self.by is None or self.levels is not None else self.by(table)

    def design(self, table: pd.DataFrame) -> Design:
        matrix = self.precision.project(table)
        if self.by is not None and self.levels is None:
            scaled = matrix.data * np.repeat(self.by(table), np.diff(matrix.indptr))
            matrix = sp.csr_matrix((scaled, matrix.indices, matrix.indptr), shape=matrix.shape)
        return Design(matrix)

    def start(self, design: Design, start: Start) -> None:
        if isinstance(self.precision, Scaled) or (self.levels is not None and self._scaled):
            self.sd.suggest(start.scale * (1.0 if self.by is None else 0.5 / self._size_of_by))

    def _repeat_for(self, levels: Levels, table: pd.DataFrame) -> None:
        """Give each level its own copy of the values. What was set for the one `sd` holds for each level's."""
        if len(levels) > MAX_LEVELS:
            raise TooLargeError(
                f"'{levels.name}' is a factor of {len(levels):,} levels, and each would get its own varying effect; "
                f"the limit is {MAX_LEVELS}. Merge levels or, for a trend through dates, write "
                f"center({quoted(levels.name)})."
            )
        copies, base = Variables(levels.name, levels.values), self.precision
        assert copies.sd is not None
        if isinstance(base, Scaled):
            copies.sd.constraint = base.sd.constraint
            copies.sd.suggest(base.sd.value.detach())
            if base.sd.chosen:
                (copies.sd.start if base.sd.free else copies.sd.fix)(base.sd.value.detach())
            copies.sd.priors.update(base.sd.priors)
            copies.sd.raw.requires_grad_(base.sd.raw.requires_grad)
            base, self._scaled = base.base, True
        else:
            copies.sd.fix(1.0)
            copies.sd.reported = False
        self.levels, self.precision = levels, Kronecker(copies, base)
        self.precision.setup(table)
