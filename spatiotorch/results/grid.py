"""A prediction grid laid out for a model: every cell at every time, with its area and its group."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp
from pandas.api.types import is_float_dtype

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
