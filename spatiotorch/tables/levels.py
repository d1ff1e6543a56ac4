"""The levels of a grouping column, and the map from rows to level numbers 0 .. len - 1."""

import datetime
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, Literal, final

import numpy as np
import pandas as pd

from spatiotorch.conventions import conventions
from spatiotorch.dates import date_formats, wall_times
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.messages import listing
from spatiotorch.tables.columns import PLAIN_NUMBER, column, describe_rows, missing_error, source_of, tidy

_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]{0,30}))(?:\.0+)?")
# An ICES rectangle or a ship's code, which Python and R would read as a power of ten.
CODE = re.compile(r"[0-9]+E[0-9]+|[0-9]{2}e[0-9]")
_TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}


def level_value(cell: Any) -> bool | int | float | str:
    """One plain value for all spellings of a level. Codes such as "007" and "1.10" stay text, apart from 7 and 1.1."""
    if isinstance(cell, bool | np.bool_):
        return bool(cell)
    if isinstance(cell, int | np.integer):
        return int(cell)
    if isinstance(cell, float | np.floating | Decimal):
        return int(cell) if float(cell).is_integer() else float(cell)
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(sep=" ").removesuffix(" 00:00:00")
    text = tidy(cell)
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    if PLAIN_NUMBER.fullmatch(text) and repr(float(text)) == text:
        return level_value(float(text))
    return _TRUTH.get(text, text)


def _as_number(value: bool | int | float | str) -> float | None:
    if isinstance(value, str):
        return float(value) if PLAIN_NUMBER.fullmatch(value) else None
    return value


def is_ordered(cells: pd.Series) -> bool:
    return isinstance(cells.dtype, pd.CategoricalDtype) and bool(cells.dtype.ordered)


def cells_like(dtype: Any, values: Sequence[Any]) -> Any:
    """Distinct level values, in order, as a column of the user's type if that is dates or an ordered factor's words."""
    if getattr(dtype, "kind", None) == "M" and wall_times(values) is not None:
        zone, stamps = getattr(dtype, "tz", None), map(pd.Timestamp, values)
        return pd.array([s.tz_convert(zone) if s.tzinfo and zone else s.tz_localize(zone) for s in stamps], dtype=dtype)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        numbers = [value for value in values if not isinstance(value, str)]
        if numbers != sorted(values, key=_sort_key):
            return pd.Categorical(values, values, ordered=True)
    return list(values)


def _sort_key(value: bool | int | float | str) -> tuple[bool, float, str, str]:
    number = _as_number(value)
    return number is None, number or 0, str(value).casefold(), str(value)


def distinct_levels(table: pd.DataFrame, name: str) -> tuple[np.ndarray, list[Any]]:
    """Each row's position in a list of the column's distinct values, and that list."""
    cells = column(table, name)
    codes, distinct = pd.factorize(cells)
    if cells.dtype == np.float32:
        # Widening would turn the level 0.1 into 0.10000000149.
        distinct = pd.Index([float(str(cell)) for cell in distinct.to_numpy()])
    values = [level_value(cell) for cell in distinct.tolist()]
    missing = np.array([value == "" for value in values] + [True])[codes]
    if missing.any():
        raise missing_error(table, cells.name, missing)
    infinite = np.array([value in (np.inf, -np.inf) for value in values], dtype=bool)[codes]
    if infinite.any():
        raise InputError(f"Column '{cells.name}' is infinite in {describe_rows(table, infinite)}. Correct those cells.")
    return codes, values


def _warn_of_letter_case(table: pd.DataFrame, name: str, labels: list[str]) -> None:
    counts = Counter(label.casefold() for label in labels)
    if alike := sorted((label for label in labels if counts[label.casefold()] > 1), key=str.casefold):
        warnings.warn(
            f"Column '{name}' of {source_of(table)} has levels that differ only in letter case, and are kept apart: "
            f"{listing([repr(label) for label in alike], 6)}. If they are the same, spell them alike.",
            SpatiotorchWarning,
            stacklevel=3,
        )


@final
class Levels:
    """The levels that a column holds: numbers in numerical order, then text in alphabetical order, or dates in theirs.

    A pandas Categorical keeps its order, less the categories that no row has. `order` sets the levels outright, and
    may hold some that no row has. `values` are plain Python numbers or text, and `labels` the same as text.
    Without `by_date`, dates that are text are sorted as text, as the levels of a formula's factor are.
    """

    def __init__(
        self, table: pd.DataFrame, name: str, order: Iterable[Any] | None = None, *, by_date: bool = True
    ) -> None:
        cells = column(table, name)
        self.name, self.dtype, self._conventions = name, cells.dtype, conventions()
        present = {str(value): value for value in distinct_levels(table, name)[1]}
        self.values: list[Any]
        if order is not None:
            self.values = [level_value(value) for value in order]
        elif isinstance(cells.dtype, pd.CategoricalDtype):
            labels = dict.fromkeys(str(level_value(value)) for value in cells.cat.categories)
            self.values = [present[label] for label in labels if label in present]
        else:
            self.values = sorted(present.values(), key=_sort_key)
            if by_date and self._conventions > 1 and (dates := wall_times(self.values)):
                self.values = [value for _, value in sorted(zip(dates, self.values, strict=True))]
            _warn_of_letter_case(table, name, list(present))
        self.labels = [str(value) for value in self.values]
        if len(set(self.labels)) < len(self.labels):
            raise InputError(f"The order given for '{name}' repeats a level: {listing(self.labels, 12)}.")
        if not self.labels:
            raise InputError(f"Column '{name}' of {source_of(table)} has no levels, as there are no rows.")
        if order is not None:
            self._codes(table, "Add them to the order, or leave those rows out with a query.")

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Levels({self.name!r}: {listing(self.labels, 12)})"

    def codes(self, table: pd.DataFrame, unknown: Literal["error", "allow"] = "error") -> np.ndarray:
        """Each row's level number, as int64. A new level is an error, or -1 when `unknown` is "allow"."""
        if unknown not in ("error", "allow"):
            raise InputError(f"`unknown` must be 'error' or 'allow', not {unknown!r}.")
        fix = "Correct or leave out those rows, or fit the model to data that has these levels."
        return self._codes(table, fix if unknown == "error" else None)

    def cells(self) -> Any:
        """The levels as a column, of dates or an ordered factor if the user's was."""
        return cells_like(self.dtype, self.values)

    def with_more(self, cells: Iterable[Any]) -> "Levels":
        """These levels and those of `cells` that match none. An ordered factor takes them in its own order, or last."""
        values = list(dict.fromkeys(map(level_value, cells)))
        every = [*self.values, *(value for value, code in zip(values, self.match(values), strict=True) if code < 0)]
        table, order = pd.DataFrame({self.name: pd.Series(every, dtype=object).infer_objects()}), None
        if self._conventions > 1 and isinstance(self.cells(), pd.Categorical) and wall_times(every) is None:
            ranks = {level_value(level): rank for rank, level in enumerate(self.dtype.categories)}
            order = sorted(every, key=lambda value: ranks.get(value, len(ranks)))
        levels = Levels(table, self.name, order, by_date=self._conventions > 1)
        levels.dtype, levels._conventions = self.dtype, self._conventions
        return levels

    def relabelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with this column spelt, typed and ordered as these levels are. New levels are kept."""
        levels = self.with_more(distinct_levels(table, self.name)[1])
        cells = pd.Series(levels.cells()).array.take(levels.codes(table))
        return table.assign(**{str(column(table, self.name).name): cells})

    def match(self, values: Sequence[Any]) -> np.ndarray:
        """The level number of each of some distinct values, or -1. Another spelling counts if it leaves no doubt."""
        known = {label: code for code, label in enumerate(self.labels)}
        codes = [known.get(str(value), -1) for value in values]
        ways = [self._by_number] if self._conventions == 1 else [self._by_number, self._by_date, self._by_rounding]
        for way in ways:
            if -1 in codes and (found := way(values)):
                # Two labels that a table keeps apart, such as 7 and 007, are never one level.
                uses = Counter(other if code < 0 else code for code, other in zip(codes, found, strict=True))
                apart = way == self._by_number and self._conventions > 1
                codes = [c if c >= 0 or (apart and uses[f] > 1) else f for c, f in zip(codes, found, strict=True)]
        return np.array(codes, dtype=np.int64)

    def _codes(self, table: pd.DataFrame, fix: str | None) -> np.ndarray:
        rows, values = distinct_levels(table, self.name)
        codes = self.match(values)
        result = codes[rows]
        if fix is not None and -1 in codes:
            new = [repr(value) for value, code in zip(values, codes, strict=True) if code < 0]
            raise InputError(
                f"Column '{self.name}' has the new level{'s' * (len(new) > 1)} {listing(new)} in "
                f"{describe_rows(table, result < 0)}. The known levels are {listing(self.labels, 12)}. {fix}"
            )
        return result

    def _by_number(self, values: Sequence[Any]) -> list[int] | None:
        """Station "007" becomes 7 on its way through a CSV file. The rectangles 01E1 and 10E0 are never 10."""
        if all(any(isinstance(value, str) for value in side) for side in (values, self.values)):
            return None
        if self._conventions == 1:
            known = {_as_number(value): code for code, value in enumerate(self.values)}
            is_clear = None not in known and len(known) == len(self)
            return [known.get(_as_number(value), -1) for value in values] if is_clear else None
        own, theirs = ([None if CODE.fullmatch(str(v)) else _as_number(v) for v in s] for s in (self.values, values))
        return _look_up(own, theirs)

    def _by_date(self, values: Sequence[Any]) -> list[int] | None:
        forms = date_formats(self.values)
        theirs = wall_times(values, forms[0]) if len(forms) == 1 else None
        return _look_up(wall_times(self.values) or [], theirs) if theirs else None

    def _by_rounding(self, values: Sequence[Any]) -> list[int] | None:
        """One program prints February 2003 as 2003.083, and another as 2003.0833."""
        if not all(not isinstance(value, str) and 1000 <= value < 3000 for value in [*self.values, *values]):
            return None
        own = np.array(self.values, dtype=float)
        digits = min(max(len(str(value).partition(".")[2]) for value in side) for side in (self.values, values))
        reach = 10.0 ** -min(digits, 6)
        if digits < 2 or np.diff(np.sort(own)).min(initial=1) < 5 * reach:
            return None
        distances = (np.abs(own - value) for value in values)
        return [int(np.argmin(distance)) if distance.min() < 0.99 * reach else -1 for distance in distances]


def _look_up(own: Sequence[Any], theirs: Sequence[Any]) -> list[int]:
    """The position in `own` of each of `theirs`, or -1 unless there is exactly one. None matches nothing."""
    counts = Counter(own)
    known = {key: code for code, key in enumerate(own) if key is not None and counts[key] == 1}
    return [known.get(key, -1) for key in theirs]
