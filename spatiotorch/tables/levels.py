"""The levels of a grouping column, and the map from rows to level numbers 0 .. len - 1."""

import datetime
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, Literal, final

import numpy as np
import pandas as pd

from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.messages import listing
from spatiotorch.tables.columns import PLAIN_NUMBER, column, describe_rows, missing_error, source_of, tidy

_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]{0,30}))(?:\.0+)?")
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


def _sort_key(value: bool | int | float | str) -> tuple[bool, float, str, str]:
    number = _as_number(value)
    return number is None, number or 0, str(value).casefold(), str(value)


def _distinct(table: pd.DataFrame, name: str) -> tuple[np.ndarray, list[Any]]:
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
    """The levels that a column holds: numbers in numerical order, then text in alphabetical order.

    A pandas Categorical keeps its order, less the categories that no row has. `order` sets the levels outright, and
    may hold some that no row has. `values` are plain Python numbers or text, and `labels` the same as text.
    """

    def __init__(self, table: pd.DataFrame, name: str, order: Iterable[Any] | None = None) -> None:
        self.name = name
        cells = column(table, name)
        present = {str(value): value for value in _distinct(table, name)[1]}
        self.values: list[Any]
        if order is not None:
            self.values = [level_value(value) for value in order]
        elif isinstance(cells.dtype, pd.CategoricalDtype):
            labels = dict.fromkeys(str(level_value(value)) for value in cells.cat.categories)
            self.values = [present[label] for label in labels if label in present]
        else:
            self.values = sorted(present.values(), key=_sort_key)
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

    def _codes(self, table: pd.DataFrame, fix: str | None) -> np.ndarray:
        rows, values = _distinct(table, self.name)
        known = {label: code for code, label in enumerate(self.labels)}
        codes = [known.get(str(value), -1) for value in values]
        if -1 in codes:
            codes = self._match_by_number(values, codes)
        result = np.array(codes, dtype=np.int64)[rows]
        if fix is not None and -1 in codes:
            new = [repr(value) for value, code in zip(values, codes, strict=True) if code < 0]
            raise InputError(
                f"Column '{self.name}' has the new level{'s' * (len(new) > 1)} {listing(new)} in "
                f"{describe_rows(table, result < 0)}. The known levels are {listing(self.labels, 12)}. {fix}"
            )
        return result

    def _match_by_number(self, values: list[Any], codes: list[int]) -> list[int]:
        """Station "007" becomes 7 on its way through a CSV file: match by number where that is unambiguous."""
        known = {_as_number(value): code for code, value in enumerate(self.values)}
        one_side_numeric = any(not any(isinstance(v, str) for v in side) for side in (values, self.values))
        if None in known or len(known) < len(self) or not one_side_numeric:
            return codes
        return [code if code >= 0 else known.get(_as_number(v), -1) for v, code in zip(values, codes, strict=True)]
