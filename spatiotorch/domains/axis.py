"""An ordered axis with equal steps, such as years, weeks or ages, whether or not each step was sampled."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spatiotorch.conventions import conventions
from spatiotorch.domains.axis_steps import EXACT, find_lattice
from spatiotorch.errors import InputError, SpatiotorchWarning, TooLargeError
from spatiotorch.formulas.times import Dates, Numbers, Ranks, TimeScale
from spatiotorch.tables import column, describe_rows
from spatiotorch.tables.levels import cells_like, distinct_levels, level_value

MAX_STEPS = 1_000_000
# A few rows are strays beyond a gap of so many steps, and so many times the span of the other rows.
_SUSPECT_GAP, _ABSURD_GAP = (30, 3), (1000, 10)
_FEW_ROWS = 0.05


@dataclass(frozen=True)
class Axis:
    """The times first, first + step, ... of the column `name`, `size` of them, as numbers on a `scale`.

    Attributes:
        slack: how far from a step, in steps, a time may lie.
        sampled: the user's own label at each position that has rows.
        dtype: the type of the user's column.
    """

    name: str
    first: float
    step: float
    size: int
    scale: TimeScale = field(default_factory=Numbers)
    slack: float = EXACT
    sampled: Mapping[int, Any] = field(default_factory=dict, compare=False, repr=False)
    dtype: Any = field(default=None, compare=False, repr=False)

    @classmethod
    def from_table(cls, table: pd.DataFrame, name: str, *, step: float = 1, extra: Sequence[Any] = ()) -> "Axis":
        """Every step from the earliest to the latest of the column's times and `extra`."""
        if isinstance(step, str) or not step > 0:
            raise InputError(f"The step of '{name}' must be a positive number, not {step!r}.")
        scale, origin, step, slack = find_lattice(table, name, step, extra)
        more = pd.DataFrame({name: pd.Series(list(extra), dtype=object)})
        more.attrs["source"] = "the extra times"
        own, added = scale.read(table, name), scale.read(more, name)
        numbers = np.concatenate([own, added])
        first = origin + step * round((numbers.min() - origin) / step)
        axis = cls(name, float(first), float(step), 1, scale, slack, dtype=column(table, name).dtype)
        if conventions() > 1:
            axis._look_for_strays(table, own, added)
        axis = axis.reaching(float(numbers.max()))
        positions, rows = np.unique(axis.positions(table), return_index=True)
        axis.positions(more)
        codes, labels = distinct_levels(table, name)
        return replace(axis, sampled={int(at): labels[code] for at, code in zip(positions, codes[rows], strict=True)})

    @property
    def values(self) -> np.ndarray:
        """The label of each step: the user's own where there are rows, and one written like them elsewhere."""
        if not isinstance(self.scale, Numbers):
            return np.array([self.label(at) for at in range(self.size)], dtype=object)
        values = np.round(self.first + self.step * np.arange(self.size), self.scale.digits)
        if float(self.first).is_integer() and float(self.step).is_integer():
            return values.astype(np.int64)
        values[list(self.sampled)] = [float(label) for label in self.sampled.values()]
        return values

    def label(self, position: int) -> Any:
        if position in self.sampled:
            return self.sampled[position]
        try:
            return self.scale.label(self.first + self.step * position)
        except (ValueError, OverflowError):
            raise InputError(f"Step {position:,} of '{self.name}' is past the end of the calendar.") from None

    def entries(self) -> pd.DataFrame:
        """The steps as a column of the user's own type."""
        values = self.values
        return pd.DataFrame({self.name: cells_like(self.dtype, values.tolist()) if values.dtype == object else values})

    def after(self, table: pd.DataFrame, steps: int) -> Any:
        """So many times after the table's last, as a column of the user's own type."""
        last = int(self.positions(table).max())
        longer = self.reaching(self.first + self.step * (last + steps))
        return longer.entries()[self.name].array[last + 1 : last + 1 + steps]

    def describe(self) -> str:
        return (
            f"'{self.name}' runs from {self.label(0)} to {self.label(self.size - 1)}, which is {self.size:,} steps of "
            f"{self.scale.span(self.step)}"
        )

    def reaching(self, last: float) -> "Axis":
        """This axis, lengthened if need be to include the number `last`."""
        axis = replace(self, size=max(self.size, round((last - self.first) / self.step) + 1))
        if axis.size > MAX_STEPS:
            raise TooLargeError(
                f"{axis.describe()}; the limit is {MAX_STEPS:,}. Check the column for a stray value, or give coarser "
                "times and a longer step."
            )
        return axis

    def covering(self, table: pd.DataFrame) -> "Axis":
        """This axis, lengthened if need be to the table's last time."""
        return self.reaching(float(self.scale.read(table, self.name).max(initial=self.first)))

    def positions(self, table: pd.DataFrame) -> np.ndarray:
        """The place of each row on the axis, counted from zero."""
        exact = (self.scale.read(table, self.name) - self.first) / self.step
        positions = np.round(exact).astype(np.int64)
        between = np.abs(exact - positions) > self.slack
        if between.any():
            fix = "Round the column, or give the step between times."
            if isinstance(self.scale, Dates | Ranks):
                fix = f"Use times on those steps, such as {self.label(max(0, int(positions[between][0])))}."
            raise InputError(
                f"'{self.name}' must fall on steps of {self.scale.span(self.step)} from {self.label(0)}, but it is "
                f"{self._first_of(table, between)}. {fix}"
            )
        outside = (positions < 0) | (positions >= self.size)
        if outside.any():
            raise InputError(
                f"The model covers '{self.name}' from {self.label(0)} to {self.label(self.size - 1)}, but it is "
                f"{self._first_of(table, outside)}. Leave those rows out, or fit again with those values as extra "
                "times."
            )
        return positions

    def _first_of(self, table: pd.DataFrame, rows: np.ndarray) -> str:
        label = level_value(column(table, self.name).iloc[int(np.argmax(rows))])
        return f"{label} in {'the first of ' * bool(rows.sum() > 1)}{describe_rows(table, rows)}"

    def _look_for_strays(self, table: pd.DataFrame, numbers: np.ndarray, extra: np.ndarray) -> None:
        """A mistyped time makes the axis reach it, with a latent value for every step on the way."""
        distinct = np.unique(numbers)
        gaps = np.diff(distinct) / self.step
        for at in np.argsort(-gaps)[:4] if len(distinct) > 2 else ():
            late = numbers > distinct[at]
            strays = late if 2 * late.sum() < len(late) else ~late
            others, rows = numbers[~strays], table.index[strays].nunique()
            few = rows <= max(1, _FEW_ROWS * table.index.nunique()) or len(np.unique(numbers[strays])) == 1
            if not few or np.isin(numbers[strays], extra).all() or not np.ptp(others):
                continue
            # The quartiles give the span of the others even if there are strays at both ends.
            span = max(1, min(np.ptp(others), 4 * np.ptp(np.quantile(others, [0.25, 0.75]))) / self.step)
            suspect, absurd = (gaps[at] >= max(steps, times * span) for steps, times in (_SUSPECT_GAP, _ABSURD_GAP))
            message = (
                f"'{self.name}' is {self._first_of(table, strays)}, {gaps[at]:,.0f} steps from the other times, and "
                "the model needs values for every step between. It looks like a typing slip: correct it or, if it is "
                "meant, list it among the extra times."
            )
            if absurd:
                raise TooLargeError(message)
            if suspect and rows <= max(1, _FEW_ROWS * table.index.nunique()):
                warnings.warn(message, SpatiotorchWarning, stacklevel=2)
                return
