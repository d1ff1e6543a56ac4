"""Data frames as JSON and plain arrays, keeping their types, index and attributes.

A column of numbers is one array. Any other is an array of codes, with its distinct values in the JSON.
"""

import datetime
import json
import math
import warnings
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from spatiotorch.errors import InputError, SpatiotorchWarning

Arrays = dict[str, np.ndarray]


def pack_array(values: np.ndarray, arrays: Arrays) -> str:
    """Adds the array to `arrays`, and gives its key."""
    values = np.asarray(values)
    if values.dtype.kind not in "biuf" or values.dtype.itemsize > 8:
        raise InputError(f"Only arrays of numbers can be saved, not one of type {values.dtype}.")
    key = str(len(arrays))
    # safetensors reads an array's memory from its start, whatever its strides.
    arrays[key] = np.asarray(values, dtype=values.dtype.newbyteorder("="), order="C")
    return key


def pack_table(table: pd.DataFrame, arrays: Arrays) -> dict[str, Any]:
    index = [pd.Series(table.index.get_level_values(i)) for i in range(table.index.nlevels)]
    return {
        "columns": [_pack_column(name, cells, arrays) for name, cells in table.items()],
        "index": [_pack_column(level.name, level, arrays) for level in index],
        "attrs": json.loads(json.dumps(table.attrs, default=str, skipkeys=True)),
    }


def unpack_table(packed: dict[str, Any], arrays: Arrays) -> pd.DataFrame:
    levels = [_unpack_column(level, arrays) for level in packed["index"]]
    columns = [_unpack_column(column, arrays) for column in packed["columns"]]
    table = pd.DataFrame(dict(enumerate(columns)), index=range(len(levels[0])))
    table.columns = pd.Index([column.name for column in columns], tupleize_cols=False)
    table.index = pd.Index(levels[0]) if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    table.attrs = packed["attrs"]
    return table


def _pack_column(name: Any, cells: pd.Series, arrays: Arrays) -> dict[str, Any]:
    packed: dict[str, Any] = {"name": pack_plain(name) if is_plain(name) else str(name)}
    dtype = cells.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories = _pack_column(name, dtype.categories.to_series(), arrays)
        codes = pack_array(cells.cat.codes.to_numpy(), arrays)
        return packed | {"categories": categories, "ordered": bool(dtype.ordered), "codes": codes}
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return packed | {"numbers": pack_array(cells.to_numpy(), arrays)}
    try:
        places, distinct = pd.factorize(cells)
        values = distinct.tolist()
    except TypeError:
        values = None
    if values is None or not all(map(is_plain, values)):
        message = f"Column '{name}' holds objects other than numbers, text and dates, and is saved as text."
        warnings.warn(message, SpatiotorchWarning, stacklevel=2)
        return _pack_column(name, cells.astype(object).map(str, na_action="ignore").astype(object), arrays)
    return packed | {"values": list(map(pack_plain, values)), "type": str(dtype), "codes": pack_array(places, arrays)}


def _unpack_column(packed: dict[str, Any], arrays: Arrays) -> pd.Series:
    name = unpack_plain(packed["name"])
    if "numbers" in packed:
        return pd.Series(arrays[packed["numbers"]], name=name, copy=True)
    codes = arrays[packed["codes"]]
    if "categories" in packed:
        categories = pd.Index(_unpack_column(packed["categories"], arrays)).rename(None)
        return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=packed["ordered"]), name=name)
    # The code of a missing cell is -1, which picks the last value.
    values = np.array([*map(unpack_plain, packed["values"]), None], dtype=object)
    cells = pd.Series(values[codes], name=name, dtype=object)
    try:
        # Older versions of pandas take "str" to mean that missing cells become the text "None".
        return cells.astype(packed["type"]).where(codes >= 0)
    except (TypeError, ValueError):
        return cells


_TAGS: dict[str, tuple[Any, Any]] = {
    "time": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time_of_day": (datetime.time, datetime.time.fromisoformat),
    "duration": (datetime.timedelta, pd.Timedelta),
    "decimal": (Decimal, Decimal),
    "float": (float, float),
}


def is_plain(value: Any) -> bool:
    kinds = (str, int, np.integer, np.floating, np.bool_, *(kind for kind, _ in _TAGS.values()))
    return value is None or isinstance(value, kinds)


def pack_plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return next({tag: str(value)} for tag, (kind, _) in _TAGS.items() if isinstance(value, kind))


def unpack_plain(packed: Any) -> Any:
    if not isinstance(packed, dict):
        return packed
    ((tag, text),) = packed.items()
    return _TAGS[tag][1](text)
