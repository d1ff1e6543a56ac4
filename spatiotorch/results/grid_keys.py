"""Finds the column of a grid that stands for time or species under another name, such as `fyear` for `year`.

Such a grid is stacked already. To repeat it as well would add up all times within each time's total.
"""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from spatiotorch.errors import InputError
from spatiotorch.messages import listing
from spatiotorch.tables import Levels, column, describe_rows, has_column
from spatiotorch.tables.columns import is_numeric, missing_cells

_UNIT = "years?|yr|time|date|timestep|annee|année|jahr|anno|año"
_QUALIFIER = (
    "f|c|z|s|sc|as|fac|fct|fact|factor|cat|chr|char|num|int|id|idx|index|i|std|scaled|cent|centred|centered|survey|"
    "cruise|sample|sampling|label|name|code|step|[0-9]+"
)
_TIME = re.compile(rf"(({_QUALIFIER})[\W_]*)*({_UNIT})([\W_]*({_QUALIFIER}))*\W*")
_PERIOD = re.compile(
    rf"(({_QUALIFIER})[\W_]*)*(season|quarter|month|week|period|decade|era|regime)[\W_]*({_QUALIFIER})?"
)
_POSITIONS = [
    ("x", "y"),
    ("lon", "lat"),
    ("long", "lat"),
    ("longitude", "latitude"),
    ("easting", "northing"),
    ("x_km", "y_km"),
]


def names_time(name: object) -> bool:
    """True of `year`, `fyear` and `Year_scaled`, but not of `time_since_fire`."""
    return len(str(name)) < 30 and _TIME.fullmatch(str(name).lower()) is not None


def position_names(grid: pd.DataFrame) -> tuple[str, ...]:
    """The columns that by their names say where a cell is."""
    return next((pair for pair in _POSITIONS if all(has_column(grid, name) for name in pair)), ())


def is_stacked(grid: pd.DataFrame, name: str, places: Collection[str]) -> bool:
    """Whether the same cells come again at several values of the column."""
    codes, distinct = pd.factorize(column(grid, name))
    if len(distinct) < 2 or codes.min() < 0 or 2 * len(distinct) > len(grid):
        return False
    if places:
        cell = _row_codes([column(grid, place) for place in places])
        copies = np.bincount(np.unique(cell * len(distinct) + codes) // len(distinct))
        return bool((copies > 1).mean() > 0.5)
    if np.ptp(np.bincount(codes)):
        return False
    # Without coordinates the copies are known by their columns: some vary from cell to cell, alike in every copy.
    order = np.argsort(codes, kind="stable")
    blocks = [_codes(cells)[order].reshape(len(distinct), -1) for _, cells in grid.items()]
    return any(np.ptp(block[0]) and (block == block[0]).all() for block in blocks)


def stacking_columns(grid: pd.DataFrame, places: Collection[str]) -> list[str]:
    """The columns by which the grid is stacked. Without `places`, only those that are named for a part of time."""
    names = [name for name in _plain_names(grid) if places or _names_period(name)]
    few = [name for name in names if name not in places and 1 < _codes(grid[name]).max() + 1 <= len(grid) / 2]
    return sorted((name for name in few if is_stacked(grid, name, places)), key=lambda name: grid[name].nunique())


def unnamed_time(
    grid: pd.DataFrame, read: Collection[str], factors: Collection[str], places: Collection[str]
) -> list[str]:
    """For a model without a `time`, the columns that may be one: those that it reads, or else those of the grid."""
    for names in (read, _plain_names(grid)):
        found = []
        for name in filter(names_time, names):
            if not has_column(grid, name):
                found += [name] * (name in factors or bool(re.search("year|yr", name.lower())))
            elif column(grid, name).nunique() > 1 and (name in factors or is_stacked(grid, name, places)):
                found.append(name)
        if found:
            return sorted(found, key=lambda name: not has_column(grid, name))
    return []


def keyed(
    grid: pd.DataFrame, observations: pd.DataFrame, key: str, places: Collection[str], *, is_time: bool
) -> tuple[np.ndarray, pd.Series] | None:
    """If another column stands for `key`: positions in the grid, and the value of `key` at each.

    A row comes more than once if its value covers several times, as a decade does.
    """
    own = column(observations, key)
    first = np.unique(_codes(own), return_index=True)[1]
    found = []
    for name in _plain_names(grid):
        if name in places or missing_cells(grid[name]).all():
            continue
        named = is_time and _names_period(name)
        if not named and _codes(grid[name]).max() >= 2 * len(first):
            continue
        is_known = has_column(observations, name)
        if is_known and not _follows(observations, name, key):
            continue
        values = column(observations, name).iloc[first] if is_known else own.iloc[first]
        matches = _matches(grid[name], values)
        if not matches.any():
            continue
        one_each = values.nunique() == len(first)
        copy = one_each and _matches(values, own.iloc[first]).diagonal().all()
        # Small whole numbers may be strata as well as times.
        distinctive = not is_numeric(values) or values.abs().min() > 1000
        certain = one_each and ((is_time and names_time(name)) or (copy and (is_known or distinctive)))
        if certain or ((one_each or named) and is_stacked(grid, name, places)):
            found.append((not one_each, not is_known, name, matches))
    if not found:
        return None
    *_, name, matches = min(found, key=lambda entry: entry[:2])
    by_row = matches[_codes(grid[name])]
    if (unknown := ~by_row.any(axis=1)).any():
        raise InputError(
            f"The grid has no column '{key}', and '{name}' seems to stand for it, but is "
            f"{listing(grid[name][unknown].unique().tolist())} in {describe_rows(grid, unknown)}, which goes with no "
            f"'{key}' of the observations. Add the column '{key}' to the grid."
        )
    rows, level = np.nonzero(by_row)
    return rows, own.iloc[first[level]]


def other_names(observations: pd.DataFrame, time: str, read: Collection[str]) -> Iterator[str]:
    """Those of the columns `read` that hold the time in another form."""
    own = column(observations, time)
    first = np.unique(_codes(own), return_index=True)[1]
    for name in read:
        if not has_column(observations, name) or (cells := column(observations, name)).name == own.name:
            continue
        is_one_each = cells.iloc[first].nunique() == len(first) > 1 and _follows(observations, name, time)
        if is_one_each and (names_time(name) or _matches(cells.iloc[first], own.iloc[first]).diagonal().all()):
            yield name


def at_times(observations: pd.DataFrame, name: str, time: str, rows: pd.DataFrame) -> tuple[pd.Series, np.ndarray]:
    """What the observations have in `name` at each row's time, and whether that time was sampled."""
    levels = Levels(observations, time)
    first = np.unique(levels.codes(observations), return_index=True)[1]
    codes = levels.codes(rows, unknown="allow")
    return column(observations, name).iloc[first[codes]], codes >= 0


def agree(one: pd.Series, other: pd.Series) -> np.ndarray:
    """Row by row, whether two columns have the same value."""
    codes = _codes(other)
    return _matches(one, other.iloc[np.unique(codes, return_index=True)[1]])[_codes(one), codes]


def _names_period(name: str) -> bool:
    return names_time(name) or (len(name) < 30 and _PERIOD.fullmatch(name.lower()) is not None)


def _plain_names(grid: pd.DataFrame) -> list[str]:
    return [name for name in grid.columns[~grid.columns.duplicated(keep=False)] if isinstance(name, str)]


def _codes(cells: pd.Series) -> np.ndarray:
    try:
        return pd.factorize(cells, use_na_sentinel=False)[0]
    except TypeError:  # cells that hold lists or shapes
        return np.arange(len(cells))


def _row_codes(columns: list[pd.Series]) -> np.ndarray:
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for cells in columns:
        codes = pd.factorize(codes * len(codes) + _codes(cells))[0]
    return codes


def _follows(observations: pd.DataFrame, name: str, key: str) -> bool:
    """Whether the column has one value at each level of `key`."""
    cells, own = column(observations, name), column(observations, key)
    return not missing_cells(cells).any() and _row_codes([own, cells]).max() == _codes(own).max()


def _matches(cells: pd.Series, values: pd.Series) -> np.ndarray:
    """Whether each distinct cell, in order of appearance, equals each of the values."""
    distinct = cells.iloc[np.unique(_codes(cells), return_index=True)[1]]
    if is_numeric(distinct) and is_numeric(values):
        ours, theirs = (side.to_numpy(dtype=float, na_value=np.nan) for side in (distinct, values))
        # A scaled year keeps only some of its digits in a file.
        spacing = np.diff(np.unique(theirs)).min(initial=np.inf)
        return np.abs(ours[:, None] - theirs) <= (1e-2 * spacing if np.isfinite(spacing) else 0)
    levels, known = Levels(values.to_frame("value"), "value"), ~missing_cells(distinct)
    codes = np.full(len(distinct), -1)
    codes[known] = levels.codes(distinct[known].to_frame("value"), unknown="allow")
    return codes[:, None] == levels.codes(values.to_frame("value"))
