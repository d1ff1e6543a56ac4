"""The corners of outlines in a table, as R's packages lay them out."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from spatiotorch.conventions import conventions
from spatiotorch.domains.coordinates import planar_points, position_columns
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.messages import listing
from spatiotorch.tables import column, has_column, numeric_column
from spatiotorch.tables.columns import ROW_NAMES, missing_cells

# Ours, PBSmapping's, sf's and ggplot2's.
_OUTLINES = ("polygon", "PID", "SID", "L1", "L2", "L3", "group", "piece", "id")
_ORDER = ("POS", "order")


def outline_corners(table: pd.DataFrame, coordinates: Sequence[str], what: str) -> list[np.ndarray]:
    """The corners of each outline, in order. An outline also ends at a blank row, or where it closes."""
    is_current = conventions() > 1
    keys, order = (_present(table, names) for names in ((_OUTLINES, _ORDER) if is_current else (["polygon"], [])))
    names = position_columns(table.drop(columns=[*keys, *order]), coordinates, what)
    # An `id` may number the corners instead.
    keys = [key for key in keys if key.lower() != "id" or not table[key].is_unique]
    blank = np.logical_and(*(missing_cells(column(table, name)) for name in names)) & is_current
    table, part = table[~blank], blank.cumsum()[~blank]
    if table.empty or any(missing_cells(table[key]).any() for key in keys):
        raise InputError(f"The {what} needs rows of corners, and a value in each row if it has a column 'polygon'.")
    corners = planar_points(table, names, None)
    labels = pd.DataFrame({"part": part, **{f"key {key}": pd.factorize(table[key])[0] for key in keys}})
    outlines = list(labels.groupby(list(labels.columns)).indices.values())
    if not is_current:
        return [corners[rows] for rows in outlines]
    if order:
        position = numeric_column(table, order[0])
        outlines = [piece for rows in outlines for piece in _in_order(rows, position[rows])]
    outlines = [piece for rows in outlines for piece in _split_where_closed(rows, corners[rows])]
    used = [*keys, *order, ROW_NAMES, *(column(table, name).name for name in names)]
    if unused := [f"'{name}'" for name, cells in table.items() if name not in used and _divides(cells, outlines)]:
        warnings.warn(
            f"In the {what}, {listing(unused)} may tell outlines apart, but is not used. If it does, call it "
            "`polygon`; if not, remove it.",
            SpatiotorchWarning,
            stacklevel=3,
        )
    return [corners[rows] for rows in outlines]


def _present(table: pd.DataFrame, names: Sequence[str]) -> list[str]:
    return [str(column(table, name).name) for name in names if has_column(table, name)]


def _in_order(rows: np.ndarray, position: np.ndarray) -> list[np.ndarray]:
    """Corners that are numbered afresh begin another outline."""
    if len(np.unique(position)) == len(position):
        return [rows[np.argsort(position)]]
    return np.split(rows, np.flatnonzero(position == position[0])[1:])


def _split_where_closed(rows: np.ndarray, corners: np.ndarray) -> Iterator[np.ndarray]:
    points, start = corners[:, 0] + 1j * corners[:, 1], 0
    while start < len(rows):
        again = np.flatnonzero(points[start + 3 :] == points[start]) + start + 4
        end = int(again[0]) if len(again) and len(rows) - again[0] >= 3 else len(rows)
        yield rows[start:end]
        start = end


def _divides(cells: pd.Series, outlines: list[np.ndarray]) -> bool:
    """Whether the column cuts an outline into runs that are each long enough to be one."""
    codes = pd.factorize(cells.astype(str))[0]
    runs = [np.diff(np.flatnonzero(np.diff(codes[rows], prepend=-1, append=-1))) for rows in outlines]
    return any(len(lengths) > 1 for lengths in runs) and all(lengths.min() >= 3 for lengths in runs)
