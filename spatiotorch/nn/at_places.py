"""Covariates at the places of a spatial precision, such as the vertices of a mesh, from a table of other places."""

import warnings
from typing import Self, final

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree

from spatiotorch.domains.coordinates import describe_box, planar_points
from spatiotorch.domains.gis_positions import data_crs, with_positions
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.formulas.formula import Formula
from spatiotorch.messages import listing
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.tables import has_column
from spatiotorch.tables.columns import source_of

# A table that spans less than this share of the places, across or along, is likely to be in other units.
LEAST_OVERLAP = 0.1


@final
class Slopes:
    """The columns of a formula without its intercept, for a model that has its own."""

    def __init__(self, text: str, argument: str) -> None:
        if not isinstance(text, str):
            raise InputError(f"`{argument}` takes a formula, such as 'depth', not a {type(text).__name__}.")
        self.formula = Formula(text)
        if not self.formula.columns:
            raise InputError(f"The formula '{text}' of `{argument}` has no covariate. Name one, or leave it out.")

    def learn(self, table: pd.DataFrame) -> Self:
        self._kept = [name != "Intercept" for name in self.formula.learn(table).names]
        self.names = [name for name in self.formula.names if name != "Intercept"]
        return self

    def __call__(self, table: pd.DataFrame) -> np.ndarray:
        return self.formula(table)[:, self._kept]


def optional_table(table: object, argument: str) -> pd.DataFrame | None:
    if table is not None and (not isinstance(table, pd.DataFrame) or table.empty):
        raise InputError(f"`{argument}` must be a data frame with some rows. Use spatiotorch.read_table.")
    return None if table is None else table.copy()


def at_places(along: Precision, table: pd.DataFrame, values: np.ndarray) -> np.ndarray:
    """`values`, a row for each row of the table, as a row for each place.

    On a mesh or a grid a place takes the nearest row, or the mean of several at one position. Elsewhere it takes the
    mean of the rows that name it. A table with a row for each place and no positions is taken in order.
    """
    if not np.ptp(values, axis=0).any():
        return np.broadcast_to(values[0], (along.size, values.shape[1]))
    mesh, lattice = along.mesh, getattr(getattr(along, "graph", None), "lattice", None)
    if mesh is not None:
        table = with_positions(table, mesh.coordinates, data_crs(mesh.crs, None))
    if len(table) == along.size and not any(has_column(table, name) for name in along.columns):
        return values
    if mesh is not None:
        return _nearest(mesh.vertices, mesh.points(table), table) @ values
    if lattice is not None and len(lattice.coordinates) == 2:
        return _nearest(lattice.centres, planar_points(table, lattice.coordinates, None), table) @ values
    weights = along.project(table).T
    if not (totals := np.asarray(weights.sum(axis=1)).ravel()).all():
        absent = along.entries()[totals == 0].astype(str).agg(", ".join, axis=1).tolist()
        raise InputError(f"There are no covariates for {listing(absent)} in {source_of(table)}. Give each place a row.")
    return (weights @ values) / totals[:, None]


def _nearest(places: np.ndarray, points: np.ndarray, table: pd.DataFrame) -> sp.csr_array:
    distinct, position, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    overlap = np.minimum(places.max(axis=0), points.max(axis=0)) - np.maximum(places.min(axis=0), points.min(axis=0))
    if (overlap < LEAST_OVERLAP * np.ptp(places, axis=0)).any():
        warnings.warn(
            f"The covariates of {source_of(table)} span {describe_box(points)}, but are needed over "
            f"{describe_box(places)}, where each place takes the nearest row. Check the units of the coordinates.",
            SpatiotorchWarning,
            stacklevel=3,
        )
    position = position.ravel()
    means = sp.csr_array((1 / counts[position], (position, np.arange(len(points)))))
    return means[KDTree(distinct).query(places)[1]]
