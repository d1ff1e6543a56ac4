"""Neighbours as people hold them: a table of edges, or a square matrix with the places' names on both sides."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spatiotorch.conventions import conventions
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.messages import listing
from spatiotorch.tables import Levels, describe_rows, has_column, numeric_column
from spatiotorch.tables.columns import ROW_NAMES, column, is_numeric, missing_cells, source_of
from spatiotorch.tables.levels import distinct_levels, level_value

_ENDS = [("from", "to"), ("source", "target"), ("i", "j"), ("row", "col")]
# The second is spdep's.
_WEIGHTS = ("weight", "weights")


def adjacency_from(table: pd.DataFrame, directed: bool) -> tuple[Any, list[Any]]:
    """The adjacency matrix and the places' labels."""
    if conventions() == 1:
        return _from_edges(table, list(map(str, table.columns[:2])), "weight" * has_column(table, "weight"), directed)
    if (labels := _matrix_labels(table)) is not None:
        return _from_matrix(table, labels, directed)
    names = [str(name) for name in table.columns if name != ROW_NAMES or table.shape[1] == 2]
    weight = next((str(column(table, name).name) for name in _WEIGHTS if has_column(table, name)), "")
    named = next((pair for pair in _ENDS if all(has_column(table, name) for name in pair)), None)
    ends = [name for name in names if name != weight][:2] if named is None else [column(table, n).name for n in named]
    others = [name for name in names if name not in (*ends, weight) and table[name].nunique(dropna=False) > 1]
    if others and len(ends) == 2:
        warnings.warn(
            f"The edges of {source_of(table)} join '{ends[0]}' and '{ends[1]}', and leave {listing(others)} unused. "
            "Call a column of strengths `weight`, list more neighbours in more rows, and remove the rest. For an "
            "adjacency matrix, give it as many rows as columns, under the same names.",
            SpatiotorchWarning,
            stacklevel=3,
        )
    return _from_edges(_without_placeholders(table, ends), ends, weight, directed)


def _matrix_labels(table: pd.DataFrame) -> tuple[list[Any], list[int]] | None:
    """If the table is a square matrix: the label of each row, and the position of its column."""
    size, first = len(table), table.shape[1] - len(table)
    if first not in (0, 1) or size < 2 or not all(is_numeric(cells) for _, cells in table.iloc[:, first:].items()):
        return None
    headings = [_as_r_name(name) for name in table.columns[first:]]
    numbered = [f"V{i + 1}" for i in range(size)], [f"X{i + 1}" for i in range(size)], [f"X{i}" for i in range(size)]
    is_numbered, places = headings in numbered, list(range(first, first + size))
    if first or (not isinstance(table.index, pd.RangeIndex) and not pd.api.types.is_integer_dtype(table.index)):
        cells = table.iloc[:, 0] if first else table.index
        rows = [level_value(cell) for cell in cells]
        if sorted(keys := [_as_r_name(row) for row in rows]) == sorted(headings) and len(set(keys)) == size:
            return rows, [first + headings.index(key) for key in keys]
        has_shape = len(set(keys)) == size and not np.nan_to_num(np.diagonal(table.iloc[:, first:].astype(float))).any()
        return (rows, places) if has_shape and is_numbered and size > 2 else None
    values = table.to_numpy(dtype=float, na_value=np.nan)
    # Two or three edges between numbered places may make a square too.
    if np.nan_to_num(values.diagonal()).any() and (size < 4 or not np.isin(values, (0, 1)).all()):
        return None
    if size < 4 and not is_numbered and any(has_column(table, name) for name in (*_WEIGHTS, "from", "to")):
        return None
    texts = [str(name) for name in table.columns]
    are_numbers = all(re.fullmatch(r"[VX]\d+", text) for text in texts)
    return [level_value(text[are_numbers:]) for text in texts], places


def _as_r_name(label: object) -> str:
    """As R's make.names spells a column's name."""
    text = re.sub(r"[^\w.]", ".", str(level_value(label)))
    return text if text[:1].isalpha() else f"X{text}"


def _from_matrix(table: pd.DataFrame, labels: tuple[list[Any], list[int]], directed: bool) -> tuple[Any, list[Any]]:
    places, positions = labels
    values, what = table.iloc[:, positions].to_numpy(dtype=float, na_value=np.nan), f"The matrix in {source_of(table)}"
    if np.nan_to_num(values.diagonal()).any():
        raise InputError(f"{what} makes places their own neighbours. Set its diagonal to zero.")
    values = np.where(np.eye(len(values), dtype=bool), 0, values)
    if (bad := ~(values >= 0).all(axis=1)).any():
        raise InputError(f"{what} is blank or negative in {describe_rows(table, bad)}. Write 0 for no neighbour.")
    if len(values) > 3 and (values > 0).sum() == values.size - len(values):
        warnings.warn(
            f"{what} makes every place a neighbour of every other. Its numbers are weights: if they are distances, "
            "replace them by 1 for neighbours and 0 for the rest.",
            SpatiotorchWarning,
            stacklevel=4,
        )
    if not directed and (one_way := ((values > 0) != (values.T > 0)).any(axis=1)).any():
        raise InputError(
            f"{what} has neighbours that are listed one way only, in {describe_rows(table, one_way)}. Fill in both "
            "triangles, or make the graph directed: the place of a row is then affected by that of a column."
        )
    return sp.coo_array(values), places


def _without_placeholders(edges: pd.DataFrame, ends: list[Any]) -> pd.DataFrame:
    """A place without neighbours may be listed with itself, or as spdep does with 0. Its neighbour is made blank."""
    if len(ends) < 2:
        return edges
    source, target = (pd.Series(edges[name].to_numpy(dtype=object)).map(level_value, "ignore") for name in ends)
    is_loop, mentions = source == target, pd.concat([source, target]).value_counts()
    to_zero = (target == 0) & (source != 0).all()
    to_zero &= (source[to_zero].map(mentions) == 1).all() and not to_zero.all()
    alone = ((is_loop & (source.map(mentions) == 2)) | to_zero).to_numpy()
    return edges.assign(**{str(ends[1]): edges[ends[1]].astype(object).mask(alone)}) if alone.any() else edges


def _from_edges(edges: pd.DataFrame, ends: list[Any], weight: str, directed: bool) -> tuple[Any, list[Any]]:
    if len(ends) < 2:
        raise InputError(f"{source_of(edges)} needs two columns that name the places which each edge joins.")
    places = Levels(edges, ends[0]).values
    edges = edges[~missing_cells(column(edges, ends[1]))]
    places = [*places, *distinct_levels(edges, ends[1])[1]]
    levels = Levels(pd.DataFrame({"place": pd.Series(places, dtype=object)}), "place")
    source, target = (Levels(edges, name, order=levels.values).codes(edges) for name in ends)
    weights = numeric_column(edges, weight) if weight else np.ones(len(edges))
    listed = pd.DataFrame({"row": target, "col": source, "weight": weights})
    if weight.lower() == "weights" and not directed and _has_both_ways(listed):
        # spdep lists each place's neighbours under `from`, with weights that are standardised for that place.
        listed = listed.rename(columns={"row": "col", "col": "row"})
    elif not directed:
        listed = pd.concat([listed, listed.rename(columns={"row": "col", "col": "row"})])
    listed = listed.drop_duplicates()
    if (twice := listed.duplicated(["row", "col"], keep=False)).any():
        raise InputError(
            f"{describe_rows(edges, np.isin(np.arange(len(edges)), listed.index[twice]))} give one edge different "
            "weights. Keep one weight for each edge, or make the graph directed."
        )
    return sp.coo_array((listed.weight, (listed.row, listed.col)), shape=(len(levels),) * 2), levels.values


def _has_both_ways(listed: pd.DataFrame) -> bool:
    return set(zip(listed.row, listed.col, strict=True)) == set(zip(listed.col, listed.row, strict=True))
