"""An expression over a table's columns: one number per row, or a test that selects rows."""

import warnings
from typing import Self, final

import numpy as np
import pandas as pd

from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.formulas.evaluation import Constants, Evaluation, check, columns_of, is_stateful
from spatiotorch.formulas.parser import clean, parse
from spatiotorch.tables.columns import describe_rows, source_of
from spatiotorch.tables.stacking import own_rows


@final
class Expression:
    """Columns, constants, arithmetic, comparisons and the listed functions, as in `log(area / 1000)`.

    The text is parsed and checked here, and is never run as code. `columns` lists the names that it uses.
    """

    def __init__(self, text: str | float) -> None:
        self.text = clean(str(text) if isinstance(text, int | float) else text)
        self._tree = parse(self.text)
        check(self._tree, self.text)
        self.columns = columns_of(self._tree)
        self._constants: Constants = {}

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def learn(self, table: pd.DataFrame) -> Self:
        """Fix the constants of `center` and `scale` at those of this table's non-missing rows, before any stacking."""
        self._constants = self._constants_of(table)
        return self

    def _constants_of(self, table: pd.DataFrame) -> Constants:
        constants: Constants = {}
        if is_stateful(self._tree):
            with np.errstate(all="ignore"):
                Evaluation(own_rows(table), self.text, constants, learning=True).numbers(self._tree)
        return constants

    def __call__(self, table: pd.DataFrame, allow_missing: bool = False) -> np.ndarray:
        """A finite float64 value for each row; with `allow_missing`, NaN where a missing cell leaves it unknown."""
        return Evaluation(table, self.text, self._constants).finite(self._tree, allow_missing)

    def select(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows that pass this test. Those whose test is missing are dropped too, with a warning."""
        constants = self._constants or self._constants_of(table)
        passed = Evaluation(table, self.text, constants).finite(self._tree, allow_missing=True)
        unknown = np.isnan(passed)
        if not np.isin(passed[~unknown], (0, 1)).all():
            raise InputError(f"The query '{self.text}' gives numbers, not true or false. Write a test, like depth > 0.")
        if not (passed == 1).any():
            raise InputError(
                f"The query '{self.text}' keeps none of the {len(table):,} rows of {source_of(table)}. "
                "Check its values, and the spelling and letter case of any text."
            )
        if unknown.any():
            warnings.warn(
                f"The query '{self.text}' dropped {describe_rows(table, unknown)} because a value in it is missing.",
                SpatiotorchWarning,
                stacklevel=2,
            )
        return table.loc[passed == 1]
