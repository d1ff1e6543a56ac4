"""The covariates of community dynamics at every time and place, since the dynamics run where nothing was sampled."""

from collections.abc import Mapping
from typing import final

import numpy as np
import pandas as pd

from spatiotorch.errors import InputError
from spatiotorch.linalg.structure import Arrays
from spatiotorch.messages import listing
from spatiotorch.nn.at_places import Slopes, at_places
from spatiotorch.nn.paths.axes import Steps
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.tables import column, has_column


@final
class Covariates:
    """Each formula's columns, of shape (times, places, columns), from a table and from later ones for later times.

    Attributes:
        values: in the order of `formulas`. An axis along which nothing varies has length 1.
    """

    values: Arrays

    def __init__(self, formulas: Mapping[str, Slopes], table: pd.DataFrame, steps: Steps, space: Precision) -> None:
        self.formulas, self._table, self._steps, self._space = formulas, table, steps, space
        self._names = list(dict.fromkeys(name for slopes in formulas.values() for name in slopes.formula.columns))
        for slopes in formulas.values():
            slopes.learn(table)
        self._is_static = not has_column(table, steps.name)
        self._later: dict[int, pd.DataFrame] = {}
        # The last extension added the steps from `_settled` on, with the values of `_latest` if it brought any.
        self._latest: pd.DataFrame | None = None
        self._size = self._settled = steps.size
        self._lay_out()

    def covers(self, table: pd.DataFrame) -> bool:
        """False if the table has other values for the added times, which are then another scenario."""
        later = table[self._steps._positions(table) >= self._settled]
        if self._is_static or later.empty:
            return True
        if (given := self._given(later)) is None or self._latest is None:
            return given is None and self._latest is None
        return list(given) == list(self._latest) and pd.concat([self._latest, given]).duplicated().sum() == len(given)

    def extend(self, table: pd.DataFrame) -> None:
        self._settled, self._size = self._size, self._steps.size
        self._latest = None if self._is_static else self._given(table[self._steps._positions(table) >= self._settled])
        if self._latest is not None:
            self._later |= self._by_step(self._latest)
        self._lay_out()

    def _given(self, table: pd.DataFrame) -> pd.DataFrame | None:
        if table.empty or not all(has_column(table, name) for name in self._names):
            return None
        names = [name for name in (self._steps.name, *self._space.columns, *self._names) if has_column(table, name)]
        return table[list(dict.fromkeys(column(table, name).name for name in names))].drop_duplicates()

    def _by_step(self, table: pd.DataFrame) -> dict[int, pd.DataFrame]:
        axis = self._steps.axis
        exact = (axis.scale.read(table, axis.name) - axis.first) / axis.step
        rows = table[(exact > -0.5) & (exact < axis.size - 0.5)]
        return {int(step): part for step, part in rows.groupby(axis.positions(rows))}

    def _lay_out(self) -> None:
        tables = [self._table]
        if not self._is_static:
            known, axis = self._by_step(self._table) | self._later, self._steps.axis
            if absent := [str(axis.label(step)) for step in range(axis.size) if step not in known]:
                raise InputError(
                    f"The dynamics need {listing([repr(name) for name in self._names])} at every '{axis.name}', but "
                    f"have none for {listing(absent)}. Give the model a table `covariates` with those times. For times "
                    "after the fit, the table to predict may have those columns, or `forecast` takes `covariates`."
                )
            tables = [known[step] for step in range(axis.size)]
        stacks = (np.stack([at_places(self._space, t, slopes(t)) for t in tables]) for slopes in self.formulas.values())
        self.values = Arrays(*map(_squeezed, stacks))


def varies(values: np.ndarray, axis: int) -> bool:
    """By more than the rounding of a mean."""
    return bool(np.ptp(values, axis=axis).max() > 1e-12 * np.abs(values).max())


def _squeezed(values: np.ndarray) -> np.ndarray:
    values = values if varies(values, 0) else values[:1]
    return np.ascontiguousarray(values if varies(values, 1) else values[:, :1])
