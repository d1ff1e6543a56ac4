"""An ordered axis with equal steps, such as years or ages, whether or not each step was sampled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spatiotorch.errors import InputError, TooLargeError
from spatiotorch.tables import describe_rows, numeric_column

MAX_STEPS = 1_000_000


@dataclass(frozen=True)
class Axis:
    """The values first, first + step, ... of the column `name`, `size` of them."""

    name: str
    first: float
    step: float
    size: int

    @classmethod
    def from_table(cls, table: pd.DataFrame, name: str, *, step: float = 1, extra: Sequence[float] = ()) -> "Axis":
        """Every step from the least to the greatest of the column's values and `extra`."""
        if not step > 0:
            raise InputError(f"The step of '{name}' must be positive, not {step}.")
        values = np.concatenate([numeric_column(table, name), np.asarray(extra, dtype=float)])
        axis = cls(name, float(values.min()), float(step), 1).reaching(float(values.max()))
        axis.positions(table)
        axis.positions(pd.DataFrame({name: np.asarray(extra, dtype=float)}))
        return axis

    @property
    def values(self) -> np.ndarray:
        values = np.round(self.first + self.step * np.arange(self.size), 12)
        return values.astype(np.int64) if float(self.first).is_integer() and float(self.step).is_integer() else values

    def reaching(self, last: float) -> "Axis":
        """This axis, lengthened if need be to include `last`."""
        size = max(self.size, round((last - self.first) / self.step) + 1)
        if size > MAX_STEPS:
            raise TooLargeError(
                f"'{self.name}' runs from {self.first:g} to {last:g}, which is {size:,} steps of {self.step:g}; "
                f"the limit is {MAX_STEPS:,}. Check the column for a stray value, or give a longer step."
            )
        return replace(self, size=size)

    def covering(self, table: pd.DataFrame) -> "Axis":
        """This axis, lengthened if need be to the table's last value."""
        return self.reaching(float(numeric_column(table, self.name).max(initial=self.first)))

    def positions(self, table: pd.DataFrame) -> np.ndarray:
        """The place of each row on the axis, counted from zero."""
        values = numeric_column(table, self.name)
        exact = (values - self.first) / self.step
        positions = np.round(exact).astype(np.int64)
        between = np.abs(exact - positions) > 1e-6
        if between.any():
            raise InputError(
                f"'{self.name}' must fall on steps of {self.step:g} from {self.first:g}, but it is "
                f"{values[between][0]:g} in the first of {describe_rows(table, between)}. "
                "Round the column, or give the step between times."
            )
        outside = (positions < 0) | (positions >= self.size)
        if outside.any():
            raise InputError(
                f"The model covers '{self.name}' from {self.first:g} to {self.values[-1]:g}, but it is "
                f"{values[outside][0]:g} in the first of {describe_rows(table, outside)}. "
                "Leave those rows out, or fit again with those values as extra times."
            )
        return positions
