"""A prediction grid laid out for a model: every cell at every time, with its area and its group."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spatiotorch.errors import InputError
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.tables import Expression, Levels, describe_rows, has_column


@dataclass(frozen=True)
class Cells:
    """
    Attributes:
        table: the grid, repeated for every time and species if it has no such column.
        groups: one row for each total: its `time`, its `species` in a model of several, and the columns `by`.
        codes: each row's group.
    """

    table: pd.DataFrame
    area: np.ndarray
    groups: pd.DataFrame
    codes: np.ndarray

    @classmethod
    def from_grid(
        cls,
        model: LatentModel,
        observations: pd.DataFrame,
        grid: pd.DataFrame,
        area: str | float = 1,
        by: str | Sequence[str] = (),
    ) -> "Cells":
        if not isinstance(grid, pd.DataFrame) or grid.empty:
            raise InputError("The grid must be a data frame with a row for each cell. Use spatiotorch.read_table.")
        expression = Expression(str(area))
        expression.learn(grid)
        if (negative := expression(grid) < 0).any():
            raise InputError(f"The area '{area}' is negative in {describe_rows(grid, negative)}. Correct those cells.")
        table = grid
        if model.time is not None and not has_column(grid, model.time):
            table = repeated(table, model.time, model_times(model, observations))
        if model.species is not None and not has_column(grid, model.species):
            table = repeated(table, model.species, pd.Categorical(*[Levels(observations, model.species).values] * 2))
        keys = {"species": model.species, "time": model.time} | {n: n for n in ([by] if isinstance(by, str) else by)}
        levels = {key: Levels(table, name) for key, name in keys.items() if name is not None}
        combined = np.zeros(len(table), dtype=np.int64)
        for level in levels.values():
            combined = combined * len(level) + level.codes(table)
        _, first, codes = np.unique(combined, return_index=True, return_inverse=True)
        columns = {key: [level.values[i] for i in level.codes(table.iloc[first])] for key, level in levels.items()}
        return cls(table, expression(table), pd.DataFrame(columns, index=range(len(first))), codes)

    def sums(self, weights: np.ndarray) -> sp.csr_matrix:
        """The matrix, groups by rows, that adds up weights * density within each group."""
        rows = np.arange(len(self.codes))
        return sp.csr_matrix((weights, (self.codes, rows)), shape=(len(self.groups), len(rows)))


def repeated(grid: pd.DataFrame, name: str, values: Sequence[object] | pd.Categorical) -> pd.DataFrame:
    """The grid once for each value of a new column."""
    table = grid.iloc[np.tile(np.arange(len(grid)), len(values))]
    return table.assign(**{name: pd.Series(values).repeat(len(grid)).array})


def model_times(model: LatentModel, observations: pd.DataFrame) -> list[object]:
    """The sampled times, and the unsampled ones of any field unless the fixed effects have no value for them."""
    assert model.time is not None
    sampled = Levels(observations, model.time).values
    axes = [p.entries()[model.time] for p in model.modules() if isinstance(p, Precision) and p.columns == (model.time,)]
    every = Levels(pd.concat([pd.Series(sampled), *axes]).to_frame(model.time), model.time).values
    try:
        for slot in model.slots:
            if isinstance(slot.term, Fixed) and len(every) > len(sampled):
                slot.term.formula(repeated(observations.iloc[:1].drop(columns=model.time), model.time, every))
    except InputError:
        return sampled
    return every
