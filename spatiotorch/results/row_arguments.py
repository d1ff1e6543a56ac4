"""Arguments that give something for each row of a table: a column, an expression, one value or a vector."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.formulas.expression import Expression
from spatiotorch.tables import describe_rows, has_column
from spatiotorch.tables.columns import as_numbers, source_of

PerRow = str | float | ArrayLike | Tensor
Grouping = str | Sequence[str] | ArrayLike | Tensor


def per_row(value: PerRow, table: pd.DataFrame, name: str) -> np.ndarray:
    """A finite number for each row, from the argument `name`: a column, an expression, a number or a vector."""
    if isinstance(value, str):
        return Expression(f"`{value}`" if value in table.columns else value).learn(table)(table)
    cells = row_values(value, table, name)
    try:
        numbers = as_numbers(table, cells)
    except (InputError, TypeError):
        raise InputError(f"`{name}` must be a column's name, an expression, a number or a vector of numbers.") from None
    if (bad := ~np.isfinite(numbers)).any():
        raise InputError(f"`{name}` is missing or infinite for {describe_rows(table, bad)}. Give each row a number.")
    return numbers


def row_values(value: object, table: pd.DataFrame, name: str) -> pd.Series:
    """A vector, or one value for all rows, as a column for the table. The values may be labels."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    if isinstance(value, np.ndarray) and (value.ndim == 0 or value.shape[1:] == (1,)):
        value = value[:, 0] if value.ndim else value.item()
    if not is_list_like(value):
        return pd.Series([value] * len(table), index=table.index, name=name)
    if isinstance(value, dict | set | frozenset) or getattr(value, "ndim", 1) > 1:
        shape = f" of shape {tuple(value.shape)}" if hasattr(value, "shape") else ""
        raise InputError(f"`{name}` must have one value for each row, in order, not a {type(value).__name__}{shape}.")
    cells = pd.Series(value)
    if len(cells) != len(table):
        raise InputError(
            f"`{name}` has {len(cells):,} value{'s' * (len(cells) != 1)}, but {source_of(table)} has "
            f"{len(table):,} rows. Give one for each row, or name a column."
        )
    # An index that only counts says nothing of which row is which, unless the table's rows have been reordered.
    counts = cells.index.equals(pd.RangeIndex(len(cells))) and table.index.is_monotonic_increasing
    if isinstance(value, pd.Series) and not (counts or cells.index.equals(table.index)):
        raise InputError(
            f"`{name}` is a Series whose index differs from that of {source_of(table)}, so its values may belong to "
            "other rows. Match them by label with .reindex(table.index), or by position with .to_numpy()."
        )
    return cells.set_axis(table.index).rename(name)


def is_vector(value: object, table: pd.DataFrame) -> bool:
    """Whether an argument that may list columns holds a value for each row instead."""
    if not is_list_like(value) or (isinstance(value, pd.Index) and value.isin(table.columns).all()):
        return False
    entries = list(value)  # type: ignore[call-overload]
    if not all(isinstance(entry, str) for entry in entries):
        return True
    if len(entries) == len(table):
        return not all(has_column(table, entry) for entry in set(entries))
    return isinstance(value, pd.Series | pd.Categorical) or len(set(entries)) < len(entries) > table.shape[1]


def own_name(vector: object, otherwise: str) -> str:
    return name if isinstance(name := getattr(vector, "name", None), str) and name else otherwise


def with_grouping(value: Grouping | None, table: pd.DataFrame, name: str) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table, with a vector of labels as a new column, and the columns that group its rows by their titles."""
    if value is None or isinstance(value, str):
        return table, {} if value is None else {value: value}
    if not is_list_like(value):
        raise InputError(f"`{name}` must name columns, or have a label for each row, but is {value!r}.")
    if not is_vector(value, table):
        return table, {entry: entry for entry in value}  # type: ignore[union-attr, misc]
    added = f"`{name}`"
    return table.assign(**{added: row_values(value, table, name).array}), {own_name(value, "region"): added}
