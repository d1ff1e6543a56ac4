"""Finding a table's columns, and telling users which of their rows are meant."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatiotorch.errors import InputError
from spatiotorch.messages import listing

# Names of an index that holds places in the user's file. No column is likely to share them, which pandas dislikes.
LINE_INDEX = "line in file"
ROW_INDEX = "row in file"
ROW_NAMES = "row_names"  # the name of a first column that has none

DROP_HINT = "Fill them in, or leave those rows out with a query such as `not is_missing({})`."
PLAIN_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# With either decimal mark, and any marks between thousands.
LOOKS_NUMERIC = r"\s*[-+]?(?:[0-9][0-9.,]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?\s*"


def source_of(table: pd.DataFrame) -> str:
    return str(table.attrs.get("source", "the table"))


def quoted(name: str) -> str:
    """A column's name as it is written in an expression."""
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def tidy(text: object) -> str:
    """Text without stray or invisible spaces, its accents composed (macOS saves them apart from their letters)."""
    return " ".join(unicodedata.normalize("NFC", str(text)).replace("\ufeff", "").replace("\u200b", "").split())


def _positions(table: pd.DataFrame, name: str) -> list[int]:
    names = table.columns.tolist()
    found = [i for i, other in enumerate(names) if other == name]
    found = found or [i for i, other in enumerate(names) if tidy(other) == tidy(name)]
    found = found or [i for i, other in enumerate(names) if tidy(other).casefold() == tidy(name).casefold()]
    return found or [i for i, other in enumerate(names) if same_name(other, name)]


def same_name(one: object, other: object) -> bool:
    """People write "depth m" where a script has depth_m, and R turns it into depth.m."""
    return re.split("[ _.]", tidy(one).casefold()) == re.split("[ _.]", tidy(other).casefold())


def has_column(table: pd.DataFrame, name: str) -> bool:
    """Whether some column goes by this name, give or take stray spaces and letter case."""
    return bool(_positions(table, name))


def column(table: pd.DataFrame, name: str) -> pd.Series:
    """The column of this name; failing that, the only one that differs by spaces, letter case or word separators."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"Expected a data frame, not a {type(table).__name__}. Read a file with read_table first.")
    found = _positions(table, name)
    if len(found) == 1:
        is_plain = table.columns.is_unique and table.columns.nlevels == 1
        return table[table.columns[found[0]]] if is_plain else table.iloc[:, found[0]]
    names = [str(other) for other in table.columns]
    if found:
        raise InputError(
            f"'{name}' could be any of {len(found)} columns of {source_of(table)}: "
            f"{listing([repr(names[i]) for i in found])}. Write the name exactly, or rename one of them."
        )
    wanted = tidy(name).casefold()
    folded = {tidy(other).casefold(): other for other in names}
    near = difflib.get_close_matches(wanted, folded, n=3)
    near += [other for other in folded if other.startswith((wanted + " ", wanted + "_")) and other not in near]
    hint = f" Did you mean {' or '.join(repr(folded[other]) for other in near[:3])}?" if near else ""
    raise InputError(f"There is no column '{name}' in {source_of(table)}.{hint} Its columns are: {listing(names, 25)}.")


def describe_rows(table: pd.DataFrame, mask: ArrayLike) -> str:
    """The rows where `mask` holds, as in "3 rows of hauls.csv (lines 4, 9, 12)"."""
    positions = np.flatnonzero(np.asarray(mask, dtype=bool))
    places = table.index[positions]
    if table.index.name in (LINE_INDEX, ROW_INDEX):
        # A stacked table or a repeated grid has several rows for one line, and the reader counts those of the file.
        places = places.unique()
        one, several = ("line", "lines") if table.index.name == LINE_INDEX else ("row", "rows")
        note = ""
    elif table.index.is_unique and "source" not in table.attrs:
        one, several, note = "index", "index", ""
    else:
        places = pd.Index(positions)
        one, several, note = "position", "positions", ", counting from 0"
    count = f"{len(places):,} row{'' if len(places) == 1 else 's'} of {source_of(table)}"
    if not len(positions):
        return count
    return f"{count} ({one if len(places) == 1 else several} {listing(places.tolist())}{note})"


def is_numeric(cells: pd.Series) -> bool:
    return cells.dtype.kind in "biuf"


def missing_cells(cells: pd.Series) -> np.ndarray:
    """Where a cell is missing or, in a column of text, blank."""
    if is_numeric(cells):
        return np.isnan(cells.to_numpy(dtype=np.float64, na_value=np.nan))
    codes, distinct = pd.factorize(cells)
    return np.array([isinstance(cell, str) and not cell.strip() for cell in distinct.tolist()] + [True])[codes]


def _number(cell: object) -> float | None:
    if isinstance(cell, str) and not cell.strip():
        return np.nan
    if isinstance(cell, complex) or (isinstance(cell, str) and "_" in cell):
        return None
    try:
        return float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return None


def as_numbers(table: pd.DataFrame, cells: pd.Series) -> np.ndarray:
    """A column as a new float64 array with NaN for missing cells. Text that is no number is an error."""
    if is_numeric(cells):
        return np.array(cells.to_numpy(dtype=np.float64, na_value=np.nan))
    codes, distinct = pd.factorize(cells)
    numbers = [_number(cell) for cell in distinct.tolist()]
    text = np.array([number is None for number in numbers] + [False])[codes]
    if not text.any():
        return np.array([*numbers, np.nan], dtype=np.float64)[codes]
    # One typing slip keeps a whole column of decimal commas as text; the slip is what needs naming.
    words = text & ~cells.astype(str).str.fullmatch(LOOKS_NUMERIC).to_numpy(dtype=bool, na_value=False)
    if words.any():
        text, fix = words, "Correct those cells or, if they mean that there is no value, list them under `missing`."
    else:
        fix = "Use one decimal mark throughout, and name it with `decimal`."
    values = listing([repr(str(cell)) for cell in cells[text].unique()])
    raise InputError(
        f"Column '{cells.name}' must hold numbers, but has {values} in {describe_rows(table, text)}. {fix}"
    )


def missing_error(table: pd.DataFrame, name: object, mask: np.ndarray, context: str = "") -> InputError:
    hint = DROP_HINT.format(quoted(str(name)))
    return InputError(f"{context}Column '{name}' has missing values in {describe_rows(table, mask)}. {hint}")


def numeric_column(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column as a new float64 array. Missing, infinite and text cells are errors."""
    cells = column(table, name)
    values = as_numbers(table, cells)
    if np.isnan(values).any():
        raise missing_error(table, cells.name, np.isnan(values))
    infinite = np.isinf(values)
    if infinite.any():
        raise InputError(
            f"Column '{cells.name}' is infinite ({listing(np.unique(values[infinite]).tolist())}) in "
            f"{describe_rows(table, infinite)}. Correct those cells, or leave the rows out with a query."
        )
    return values


def drop_missing(table: pd.DataFrame, columns: Iterable[str]) -> tuple[pd.DataFrame, int]:
    """The rows that have a value in all these columns, and the number dropped, which the caller reports."""
    dropped = np.zeros(len(table), dtype=bool)
    for name in [columns] if isinstance(columns, str) else columns:
        dropped |= missing_cells(column(table, name))
    return table.loc[~dropped], int(dropped.sum())
