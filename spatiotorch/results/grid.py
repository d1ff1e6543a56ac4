"""A prediction grid laid out for a model: every cell at every time, with its area and its group."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike
from pandas.api.types import is_float_dtype, is_list_like
from torch import Tensor

from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.formulas.expression import Expression
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.nn.precisions.matern import MeshPrecision
from spatiotorch.nn.terms.field import Field
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.nn.terms.random_coefficients import Grouped
from spatiotorch.tables import Levels, column, describe_rows, has_column
from spatiotorch.tables.columns import as_numbers, source_of

PerRow = str | float | ArrayLike | Tensor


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
        raise InputError(
            f"`{name}` must have one value for each row, in order, but is a {type(value).__name__}{shape}."
        )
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


@dataclass(frozen=True)
class Cells:
    """
    Attributes:
        table: the grid, repeated for every time and species if it has no such column.
        groups: one row for each total: its `time`, its `species` in a model of several, and the columns `by`.
        codes: each row's group.
        places: the columns that say where a cell is, if the model has a mesh.
    """

    table: pd.DataFrame
    area: np.ndarray
    groups: pd.DataFrame
    codes: np.ndarray
    places: tuple[str, ...]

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
        by = [by] if isinstance(by, str) else list(by)
        keys = {"species": model.species, "time": model.time}
        if clashes := [name for name in by if keys.get(name) not in (None, name)]:
            raise InputError(f"The results have a column '{clashes[0]}' of their own. Rename that column of the grid.")
        keys |= {name: name for name in by}
        table = _for_typical_groups(model, grid)
        if model.time is not None and not has_column(grid, model.time):
            table = repeated(table, model.time, model_times(model, observations))
        if model.species is not None and not has_column(grid, model.species):
            table = repeated(table, model.species, pd.Categorical(*[Levels(observations, model.species).values] * 2))
        levels = {key: Levels(table, name) for key, name in keys.items() if name is not None}
        combined = np.zeros(len(table), dtype=np.int64)
        for level in levels.values():
            combined = combined * len(level) + level.codes(table)
        _, first, codes = np.unique(combined, return_index=True, return_inverse=True)
        columns = {key: [level.values[i] for i in level.codes(table.iloc[first])] for key, level in levels.items()}
        meshes = [module for module in model.modules() if isinstance(module, MeshPrecision)]
        places = tuple(dict.fromkeys(name for mesh in meshes for name in mesh.columns if has_column(table, name)))
        return cls(table, expression(table), pd.DataFrame(columns, index=range(len(first))), codes, places)

    def sums(self, weights: np.ndarray) -> sp.csr_matrix:
        """The matrix, groups by rows, that adds up weights * density within each group."""
        if self._repeats is not None:
            warnings.warn(self._repeats, SpatiotorchWarning, stacklevel=3)
        rows = np.arange(len(self.codes))
        return sp.csr_matrix((weights, (self.codes, rows)), shape=(len(self.groups), len(rows)))

    @cached_property
    def _repeats(self) -> str | None:
        where = pd.DataFrame(dict(enumerate([self.codes, *(column(self.table, n).to_numpy() for n in self.places)])))
        again = where.duplicated().to_numpy()
        if not (self.places and again.any()):
            return None
        return (
            f"The grid has the same {' and '.join(self.places)} more than once within a total, in "
            f"{describe_rows(self.table, again)}, and each copy is added. If the copies are different times, name that "
            "column as the model's `time` is named, or give the model a `time`."
        )


def _for_typical_groups(model: LatentModel, grid: pd.DataFrame) -> pd.DataFrame:
    """The grid, with the random effects of groups that it does not name, such as vessels, set to zero."""
    terms = [slot.term for slot in model.slots if type(slot.term) in (Field, Grouped)]
    spaceless = [term for term in terms if not any(isinstance(m, MeshPrecision) for m in term.modules())]
    groups = [m for term in spaceless for m in term.modules() if isinstance(m, IID)]
    for group in (group for group in groups if group.name not in (model.time, model.species)):
        if not has_column(grid, group.name):
            grid = grid.assign(**{group.name: IID.TYPICAL})
        elif not group.covers(grid):
            warnings.warn(
                f"The grid has a level of '{group.name}' that the data lack, so the uncertainty includes the whole "
                "variance among its levels. For a typical one, leave that column out of the grid.",
                SpatiotorchWarning,
                stacklevel=4,
            )
    return grid


def repeated(grid: pd.DataFrame, name: str, values: Sequence[object] | pd.Categorical) -> pd.DataFrame:
    """The grid once for each value of a new column."""
    table = grid.iloc[np.tile(np.arange(len(grid)), len(values))]
    return table.assign(**{name: pd.Series(values).repeat(len(grid)).array})


def model_times(model: LatentModel, observations: pd.DataFrame) -> list[object]:
    """The sampled times, and the unsampled ones of any field unless the fixed effects have no value for them."""
    assert model.time is not None
    sampled = Levels(observations, model.time).values
    axes = [p.entries()[model.time] for p in model.modules() if isinstance(p, Precision) and p.columns == (model.time,)]
    known = pd.concat([pd.Series(sampled), *axes])
    if is_float_dtype(known):
        # A step such as 1/12 gives times that differ from the table's by rounding alone.
        known = known[~known.round(6).duplicated().to_numpy()]
    every = Levels(known.to_frame(model.time), model.time).values
    first = observations.iloc[:1].drop(columns=column(observations, model.time).name)
    try:
        for slot in model.slots:
            if isinstance(slot.term, Fixed) and len(every) > len(sampled):
                slot.term.formula(repeated(first, model.time, every))
    except InputError:
        return sampled
    return every
