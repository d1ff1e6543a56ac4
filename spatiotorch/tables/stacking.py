"""A wide table, with a column for each species or trait, as a long one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spatiotorch.errors import InputError
from spatiotorch.tables.columns import column, has_column, numeric_column, source_of


def stack_responses(table: pd.DataFrame, responses: Sequence[str], names_to: str, values_to: str) -> pd.DataFrame:
    """One row for each cell of `responses` that is not empty, under its row's index, with all the other columns.

    An empty cell is a response that was not measured in that sample, and so gives no row.
    """
    if len({column(table, name).name for name in responses}) < len(responses) or not responses:
        raise InputError(f"`responses` must name each column once, but is {list(responses)}.")
    for name in (names_to, values_to):
        if has_column(table, name):
            raise InputError(f"Stacking the responses makes a column '{name}', which the table has already. Rename it.")
    wide = table if table.index.is_unique else table.reset_index(drop=True)
    parts = []
    for name in responses:
        measured = wide[column(wide, name).notna().to_numpy()]
        if measured.empty:
            raise InputError(f"The response '{name}' is empty in {source_of(table)}. Remove it.")
        parts.append(measured.assign(**{values_to: numeric_column(measured, name)}))
    long = pd.concat(parts)
    codes = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    long[names_to] = pd.Categorical.from_codes(codes, list(responses))
    long.attrs = {**table.attrs, "stacked": True}
    return long


def own_rows(table: pd.DataFrame) -> pd.DataFrame:
    """One row for each row of the wide table that this one was stacked from; any other table as it is."""
    return table[~table.index.duplicated()] if table.attrs.get("stacked") else table
