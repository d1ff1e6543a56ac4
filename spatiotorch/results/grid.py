"""A prediction grid laid out for a model: every cell at every time, with its area and its group."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import final

import numpy as np
import pandas as pd
import scipy.sparse as sp
from pandas.api.types import is_float_dtype

from spatiotorch.conventions import conventions
from spatiotorch.domains.gis_positions import data_crs, with_positions
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.messages import listing
from spatiotorch.nn.capabilities import spatial_precisions
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.nn.terms.field import Field
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.nn.terms.offset import Offset
from spatiotorch.nn.terms.random_coefficients import Grouped
from spatiotorch.results import grid_keys
from spatiotorch.results.row_arguments import Grouping, with_grouping
from spatiotorch.results.row_arguments import PerRow as PerRow
from spatiotorch.results.row_arguments import per_row as per_row
from spatiotorch.results.row_arguments import row_values as row_values
from spatiotorch.tables import Levels, column, describe_rows, has_column
from spatiotorch.tables.columns import missing_cells


@final
class _NoArea(int):
    """The default area: 1, but told apart from a 1 that the user chose."""


NO_AREA = _NoArea(1)
COUNTED_AS_ONE = "no area given: each cell counts as 1"


def is_default(area: object) -> bool:
    return isinstance(area, _NoArea)


def cell_areas(area: PerRow, grid: pd.DataFrame) -> np.ndarray:
    areas = per_row(area, grid, "area")
    if (areas < 0).any():
        text = f" '{area}'" if isinstance(area, str | int | float) else ""
        raise InputError(f"The area{text} is negative in {describe_rows(grid, areas < 0)}. Correct those cells.")
    return areas


@dataclass(frozen=True)
class Cells:
    """
    Attributes:
        grid: the user's own rows, which messages count. `origin` is the position in it of each row of `table`.
        table: the grid, repeated for every time and species if no column stands for them.
        keys: the columns of `table` that divide it into totals, by their titles in the results.
        places: the columns that say where a cell is.
        counts_cells: whether no area was given.
    """

    grid: pd.DataFrame
    origin: np.ndarray
    table: pd.DataFrame
    area: np.ndarray
    keys: dict[str, str]
    places: tuple[str, ...]
    counts_cells: bool

    @classmethod
    def from_grid(
        cls,
        model: LatentModel,
        observations: pd.DataFrame,
        grid: pd.DataFrame,
        area: PerRow | None = None,
        by: Grouping = (),
        times: Sequence[object] | None = None,
    ) -> "Cells":
        """Totals pass an `area`, and are then by year even if the model has no `time`. `times` replace the model's."""
        if not isinstance(grid, pd.DataFrame) or grid.empty:
            raise InputError("The grid must be a data frame with a row for each cell. Use spatiotorch.read_table.")
        grid = in_coordinates_of(model, observations, grid)
        areas = cell_areas(1 if area is None else area, grid)
        table, regions = with_grouping(by, grid, "by")
        for name in regions.values():
            Levels(table, name)
        meshes = [space.mesh for space in spatial_precisions(model) if space.mesh is not None]
        places = tuple(dict.fromkeys(name for mesh in meshes for name in mesh.coordinates if has_column(grid, name)))
        places = places or grid_keys.position_names(grid)
        time = model.time or _unnamed_time(model, observations, grid, places, list(regions), area is not None)
        keys = {key: name for key, name in (("species", model.species), ("time", time)) if name is not None}
        if clashes := [name for name in regions if keys.get(name, regions[name]) != regions[name]]:
            raise InputError(f"The results have a column '{clashes[0]}' of their own. Rename that column of the grid.")
        table, origin = _laid_out(model, observations, _for_typical_groups(model, table), time, places, times)
        return cls(grid, origin, table, areas[origin], keys | regions, places, is_default(area))

    def within(self, regions: pd.Categorical) -> "Cells":
        """The same cells, divided by a `region` for each row of `table` as well."""
        return replace(self, table=self.table.assign(**{"`by`": regions}), keys=self.keys | {"region": "`by`"})

    @property
    def groups(self) -> pd.DataFrame:
        """One row for each total: its `time`, its `species` in a model of several, and the columns `by`."""
        return self._grouped[0]

    @property
    def codes(self) -> np.ndarray:
        """Each row's group."""
        return self._grouped[1]

    @cached_property
    def _grouped(self) -> tuple[pd.DataFrame, np.ndarray]:
        levels = {key: Levels(self.table, name) for key, name in self.keys.items()}
        combined = np.zeros(len(self.table), dtype=np.int64)
        for level in levels.values():
            combined = combined * len(level) + level.codes(self.table)
        _, first, codes = np.unique(combined, return_index=True, return_inverse=True)
        rows = self.table.iloc[first]
        columns = {key: [level.values[i] for i in level.codes(rows)] for key, level in levels.items()}
        return pd.DataFrame(columns, index=range(len(first))), codes

    def describe(self, mask: np.ndarray) -> str:
        """The user's own rows that some rows of `table` came from."""
        return describe_rows(self.grid, np.bincount(self.origin[mask], minlength=len(self.grid)) > 0)

    def sums(self, weights: np.ndarray) -> sp.csr_matrix:
        """The matrix, groups by rows, that adds up weights * density within each group."""
        if self._repeats is not None:
            warnings.warn(self._repeats, SpatiotorchWarning, stacklevel=3)
        # A cell without area is no part of the total, even if its density is infinite.
        rows = np.flatnonzero(weights)
        return sp.csr_matrix((weights[rows], (self.codes[rows], rows)), shape=(len(self.groups), len(self.codes)))

    @cached_property
    def summed_over(self) -> str | None:
        """A column by which the grid is stacked within a total, such as the season."""
        if self.places and not self._again.any():
            return None
        largest = self.codes == np.bincount(self.codes).argmax()
        rows = self.grid.iloc[self.origin[largest]]
        return next(iter(grid_keys.stacking_columns(rows, self.places)), None)

    @cached_property
    def _again(self) -> np.ndarray:
        where = pd.DataFrame(dict(enumerate([self.codes, *(column(self.table, n).to_numpy() for n in self.places)])))
        return where.duplicated().to_numpy() & bool(self.places)

    @cached_property
    def _repeats(self) -> str | None:
        if self._again.any():
            what = (
                f"the same {' and '.join(self.places)} more than once within a total, in {self.describe(self._again)}"
            )
        elif self.summed_over is not None:
            what = "the same cells more than once within a total"
        else:
            return None
        fix = "If the copies are different times, name that column as the model's `time` is named, or give it a `time`."
        if (name := self.summed_over) is not None:
            fix = f"The copies differ in '{name}': keep one of its values, or ask for a total of each with `by`."
        return f"The grid has {what}, and each copy is added. {fix}"


def in_coordinates_of(model: LatentModel, observations: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """A table from a GIS file with its positions in the columns, and the CRS, of the model's mesh."""
    precisions = (slot.term.precision for slot in model.slots)
    mesh = next((p.mesh for p in precisions if p is not None and p.mesh is not None), None)
    return table if mesh is None else with_positions(table, mesh.coordinates, data_crs(mesh.crs, observations))


def density_columns(model: LatentModel) -> list[str]:
    """The columns that a prediction without offsets reads."""
    terms = [slot.term for slot in model.slots if not isinstance(slot.term, Offset)]
    return list(dict.fromkeys(name for term in terms for name in term.columns))


def _unnamed_time(
    model: LatentModel,
    observations: pd.DataFrame,
    grid: pd.DataFrame,
    places: tuple[str, ...],
    by: list[str],
    for_totals: bool,
) -> str | None:
    """The column that a model without a `time` has in its place. Maps and tables of predictions need a true one."""
    if conventions() == 1:
        return None
    read = density_columns(model)
    formulas = [slot.term.formula for slot in model.slots if isinstance(slot.term, Fixed)]
    factors = {name for formula in formulas for name in formula.factor_columns}
    factors |= {name for name in read if has_column(observations, name) and grid_keys.names_time(name) and "y" in name}
    names = grid_keys.unnamed_time(grid, read, factors, places)
    asked = {column(grid, name).name for name in by if has_column(grid, name)}
    if not names or any(has_column(grid, name) and column(grid, name).name in asked for name in names):
        return None
    name, others = names[0], [other for other in names[1:] if not has_column(grid, other)]
    if for_totals and (not others or set(others) <= set(grid_keys.other_names(observations, name, others))):
        return name
    if lacking := [name for name in names if not has_column(grid, name)]:
        raise InputError(
            f"The grid has no column {listing([repr(name) for name in lacking])}, and the model has no `time` for "
            f'which to repeat it. Give the model time="{lacking[0]}" (`time: {lacking[0]}` in a config) and fit again, '
            "or add the column to the grid."
        )
    return None


def _laid_out(
    model: LatentModel,
    observations: pd.DataFrame,
    table: pd.DataFrame,
    time: str | None,
    places: tuple[str, ...],
    times: Sequence[object] | None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table with the columns of time and species, and each of its rows' position in the one that was given."""
    origin, size = np.arange(len(table)), len(table)
    forms = []
    if time is not None and has_column(observations, time):
        forms = [
            name
            for name in grid_keys.other_names(observations, time, density_columns(model))
            if not has_column(table, name)
        ]
    lacking = []
    for name in (name for name in (time, model.species) if name is not None and not has_column(table, name)):
        found = None
        if conventions() > 1 and not (name == time and times is not None):
            found = grid_keys.keyed(table, observations, name, places, is_time=name == time)
        if found is None:
            lacking.append(name)
        else:
            table, origin = table.iloc[found[0]].assign(**{name: found[1].array}), origin[found[0]]
    copy = len(table)
    for name in lacking:
        values: Sequence[object] | pd.Categorical = Levels(observations, name).values
        if name != time:
            values = pd.Categorical(values, values)
        elif times is not None:
            values = times
        elif name == model.time and not forms:
            values = model_times(model, observations)
        table, origin = repeated(table, name, values), np.tile(origin, len(values))
    for name in forms:
        cells, sampled = grid_keys.at_times(observations, name, str(time), table)
        table = table.assign(**{name: cells.array}) if sampled.all() else table
    if len(table) > size and model.is_set_up:
        require_readable(model, table, copy)
    return table, origin


def require_readable(model: LatentModel, table: pd.DataFrame, size: int) -> None:
    """Raise what a prediction would, for a table that repeats the user's `size` rows, in the words of those rows."""
    copies = [slice(start, start + size) for start in range(0, len(table), size)]
    # A value may be missing where only some species read it, and so show in a later copy alone.
    if not any(
        missing_cells(column(table.iloc[:size], n)).any() for n in density_columns(model) if has_column(table, n)
    ):
        copies = copies[:1]
    for rows in (table.iloc[copy] for copy in copies):
        covering = model if model.covers(rows) else model.extended(rows)
        for slot in covering.slots:
            if not isinstance(slot.term, Offset):
                slot.term.design(rows)


def _for_typical_groups(model: LatentModel, grid: pd.DataFrame) -> pd.DataFrame:
    """The grid, with the random effects of groups that it does not name, such as vessels, set to zero."""
    terms = [slot.term for slot in model.slots if type(slot.term) in (Field, Grouped)]
    spaceless = [term for term in terms if not spatial_precisions(term)]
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
