"""A triangulation of the study area. A field is a vector u of values at its vertices, and A u at a table's rows.

vertices: (vertices, 2), planar.    triangles: (triangles, 3), anticlockwise.    A: (rows, vertices), sparse.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, final

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import ConvexHull, KDTree

from spatiotorch.conventions import conventions
from spatiotorch.domains.coordinates import (
    OUTLINE_TOLERANCE,
    column_pair,
    describe_box,
    diagonal,
    longitude_first,
    named_crs,
    planar_points,
    position_columns,
    resolve_crs,
    warn_if_degrees,
)
from spatiotorch.domains.elements import Elements, assemble, opposite_edges
from spatiotorch.domains.gis_positions import data_crs, placed, read_polygons
from spatiotorch.domains.limits import require_vertices, warn_of_strays
from spatiotorch.domains.locator import Locator
from spatiotorch.domains.subdivision import subdivide
from spatiotorch.domains.validation import checked_mesh, number_rows
from spatiotorch.errors import InputError
from spatiotorch.tables import describe_rows, numeric_column, read_table
from spatiotorch.tables.columns import ROW_NAMES, is_numeric, same_name

Projection = Literal["linear", "nearest"]


def checked_projection(method: Projection) -> Projection:
    if method not in ("linear", "nearest"):
        raise InputError(f"The projection must be 'linear' or 'nearest', not {method!r}.")
    return method


@final
class Mesh:
    """An immutable triangular mesh that knows which columns of a table hold positions.

    Args:
        vertices: planar positions; with a `crs`, kilometres in that projection.
        triangles: three vertex numbers each, counted from 0 or from 1, in either direction.
        coordinates: the names of the two columns that hold positions in tables of data.
        crs: an EPSG code or PROJ string. With one, those columns are longitude and latitude.
    """

    def __init__(
        self,
        vertices: ArrayLike,
        triangles: ArrayLike,
        *,
        coordinates: Sequence[str] = ("x", "y"),
        crs: str | int | None = None,
    ) -> None:
        self._fill(vertices, triangles, coordinates if crs is None else longitude_first(coordinates), crs)
        if crs is None:
            warn_if_degrees(self.vertices, self.coordinates)

    @classmethod
    def from_files(
        cls,
        vertices: str | Path | pd.DataFrame,
        triangles: str | Path | pd.DataFrame,
        *,
        coordinates: Sequence[str] = ("x", "y"),
        crs: str | int | None = None,
    ) -> "Mesh":
        """A mesh from two files or data frames: the vertices' positions, and three columns of vertex numbers."""
        places, corners = (t if isinstance(t, pd.DataFrame) else read_table(t) for t in (vertices, triangles))
        corners = corners.drop(columns=ROW_NAMES, errors="ignore") if corners.shape[1] > 3 else corners
        try:
            if corners.shape[1] != 3:
                raise InputError(f"The mesh's triangles must have three columns, but have {list(corners.columns)}.")
            names = position_columns(places, column_pair(coordinates), "mesh's vertices")
            numbers = np.column_stack([numeric_column(corners, name) for name in corners.columns])
            numbers = _by_own_numbers(places, names, numbers) if conventions() > 1 else numbers
            return cls(planar_points(places, names, None), numbers, coordinates=coordinates, crs=crs)
        except InputError as error:
            if not (sources := [table.attrs["source"] for table in (places, corners) if "source" in table.attrs]):
                raise
            raise InputError(f"In the mesh of {' and '.join(sources)}: {error}") from error

    @classmethod
    def from_points(
        cls,
        points: pd.DataFrame | ArrayLike,
        *,
        cutoff: float | None = None,
        knots: int | None = None,
        extension: float | None = None,
        boundary: Any = None,
        min_angle: float = 21.0,
        max_edge: float | None = None,
        crs: str | int | None = None,
    ) -> "Mesh":
        """Make a mesh for the positions of the data. The same rows always give the same mesh.

        Distances are in the units of the points; with a `crs`, in kilometres.

        Args:
            points: a data frame of two columns, which name the coordinates, or an array, for columns x and y.
            cutoff: put a vertex on each point, in row order, that is at least this far from the earlier vertices.
            knots: or put this many vertices at the k-means centres of the points.
            extension: the width of the coarse band that keeps the mesh's edge away from the data.
            boundary: a shapely polygon, which may have holes, or an outline's corners, in the points' coordinates; or
                a GIS file. The mesh ends there, unless an `extension` is given as well.
            min_angle: no triangle has a smaller angle, in degrees, except in a sharper corner of the boundary.
            max_edge: no edge is longer within the boundary, or else within the convex hull of the points.
            crs: "auto", an EPSG code or a PROJ string, if the points are longitude and latitude.
        """
        from spatiotorch.domains.meshing import triangulate
        from spatiotorch.domains.polygons import planar_polygons

        if not isinstance(points, pd.DataFrame):
            points = pd.DataFrame(number_rows(points, 2, "points"), columns=["x", "y"])
        if points.shape[1] != 2 or points.empty:
            raise InputError(
                f"A mesh needs rows of two coordinates, such as hauls[['x', 'y']], but got {len(points)} rows of "
                f"{list(points.columns)}."
            )
        coordinates = column_pair(list(points.columns))
        points = points.set_axis(list(coordinates), axis=1)
        coordinates = coordinates if crs is None else longitude_first(coordinates)
        crs = resolve_crs(crs, points, coordinates)
        planar = planar_points(points, coordinates, crs)
        if crs is None:
            warn_if_degrees(planar, coordinates)
        warn_of_strays(points, planar)
        region = None
        if boundary is not None:
            shapes, stated = read_polygons(boundary, coordinates, "boundary")
            shapes = placed(shapes, stated, coordinates, data_crs(crs, points), planar, "boundary")
            region = planar_polygons(shapes, crs, "boundary")
        vertices, triangles = triangulate(planar, cutoff, knots, extension, region, min_angle, max_edge)
        return _restore(vertices, triangles, coordinates, crs)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Mesh":
        """The mesh that `to_arrays` described."""
        x, y, crs = (arrays[key].astype(np.uint8).tobytes().decode() for key in ("x_column", "y_column", "crs"))
        return _restore(arrays["vertices"], arrays["triangles"], (x, y), crs or None)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The whole mesh as numeric arrays, text as its UTF-8 bytes, for formats that hold nothing else."""
        texts = {"x_column": self.coordinates[0], "y_column": self.coordinates[1], "crs": self.crs or ""}
        encoded = {key: np.array(list(text.encode()), dtype=np.uint8) for key, text in texts.items()}
        return {"vertices": self.vertices.copy(), "triangles": self.triangles.copy(), **encoded}

    @property
    def vertices(self) -> np.ndarray:
        return self._vertices

    @property
    def triangles(self) -> np.ndarray:
        return self._triangles

    @property
    def n_vertices(self) -> int:
        return len(self._vertices)

    @property
    def coordinates(self) -> tuple[str, str]:
        return self._coordinates

    @property
    def crs(self) -> str | None:
        return self._crs

    @property
    def extent(self) -> float:
        """The greatest distance between two vertices."""
        return self._diameter

    def points(self, table: pd.DataFrame) -> np.ndarray:
        """The table's positions in the plane of the vertices, (rows, 2)."""
        return planar_points(table, self.coordinates, self.crs)

    def project(self, table: pd.DataFrame, projection: Projection = "linear") -> sparse.csr_array:
        """A, which interpolates within each row's triangle or picks its nearest vertex. Rows must lie on the mesh."""
        checked_projection(projection)
        points = self.points(table)
        triangle, weights = self._locator.locate(points)
        if (triangle < 0).any():
            raise InputError(self._describe_outside(table, points, triangle < 0))
        if projection == "nearest":
            columns, weights = self._tree.query(points)[1][:, None], np.ones((len(points), 1))
        else:
            columns = self.triangles.take(triangle, axis=0)
        starts = np.arange(len(points) + 1) * weights.shape[1]
        matrix = sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(points), self.n_vertices))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def elements(self, weights: ArrayLike | None = None) -> Elements:
        """Mass and stiffness. `weights` has a number for each triangle, or a boolean to choose some of them."""
        each = np.ones(len(self.triangles)) if weights is None else np.asarray(weights, dtype=np.float64)
        if each.shape != (len(self.triangles),):
            raise InputError(f"Expected a weight for each of {len(self.triangles)} triangles, not shape {each.shape}.")
        return assemble(self.vertices, self.triangles, each)

    def subdivided(self, factor: int = 2) -> "Mesh":
        """Make a finer mesh of the same region by cutting every edge into equal parts.

        Args:
            factor: the number of parts. Each triangle becomes factor² triangles of its own shape.

        Returns:
            A mesh that has this one's vertices among its own.
        """
        if isinstance(factor, bool) or not isinstance(factor, Integral) or factor < 1:
            raise InputError(f"A mesh is subdivided by a whole number, 1 or more, not {factor!r}.")
        if factor == 1:
            return self
        # From the first mesh, so that halving twice numbers the vertices as quartering does.
        first, earlier = self._subdivision or (self, 1)
        require_vertices(len(self.triangles) * int(factor) ** 2 / 2, f"Cut its edges into fewer parts than {factor}.")
        mesh = _restore(*subdivide(first.vertices, first.triangles, earlier * factor), self.coordinates, self.crs)
        mesh._subdivision = first, earlier * factor
        return mesh

    def __repr__(self) -> str:
        crs = "" if self.crs is None else f", crs={self.crs!r}"
        return f"Mesh({self.n_vertices} vertices, {len(self.triangles)} triangles, coordinates={self.coordinates}{crs})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Mesh":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.vertices, self.triangles, self.coordinates, self.crs)

    def _fill(
        self, vertices: ArrayLike, triangles: ArrayLike, coordinates: Sequence[str], crs: str | int | None
    ) -> None:
        self._coordinates, self._crs = column_pair(coordinates), named_crs(crs)
        self._vertices, self._triangles = checked_mesh(vertices, triangles)
        self._vertices.flags.writeable = self._triangles.flags.writeable = False
        self._subdivision: tuple[Mesh, int] | None = None

    def _edges_at(self, table: pd.DataFrame) -> np.ndarray:
        """For each row, the mean length of the edges round it: those of its triangle, or of all that share its edge."""
        lengths = np.linalg.norm(opposite_edges(self.vertices[self.triangles]), axis=2).mean(axis=1)
        triangle, weights = self._locator.locate(self.points(table))
        corners = self.triangles.ravel()
        at_vertex = np.bincount(corners, np.repeat(lengths, 3)) / np.bincount(corners)
        on_edge = (weights * at_vertex[self.triangles[triangle]]).sum(axis=1)
        return np.where(weights.min(axis=1) > 0, lengths[triangle], on_edge)

    @cached_property
    def _diameter(self) -> float:
        hull = self.vertices[ConvexHull(self.vertices - self.vertices[0]).vertices]
        return max(float(np.linalg.norm(hull - corner, axis=1).max()) for corner in hull)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.vertices[self.triangles], OUTLINE_TOLERANCE * diagonal(self.vertices))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.vertices)

    def _describe_outside(self, table: pd.DataFrame, points: np.ndarray, outside: np.ndarray) -> str:
        units = "" if self.crs is None else f" km in the projection '{self.crs}'"
        return (
            f"{outside.sum():,} of {len(points):,} points lie outside the mesh ({describe_rows(table, outside)}). "
            f"'{self.coordinates[0]}' and '{self.coordinates[1]}' span {describe_box(points)}{units}, and the mesh "
            f"spans {describe_box(self.vertices)}. Check that both are in the same units (metres, kilometres or "
            "degrees) and order. If so, remove those rows, or make a mesh that covers them with a wider `extension` or "
            "`boundary`."
        )


def _by_own_numbers(vertices: pd.DataFrame, positions: Sequence[str], triangles: np.ndarray) -> np.ndarray:
    """If another column of the vertices holds just the numbers that the triangles use, it says which is which."""
    used = np.unique(triangles)
    for name, cells in vertices.items():
        is_other = is_numeric(cells) and not any(same_name(name, position) for position in positions)
        if is_other and np.array_equal(np.sort(numbers := cells.to_numpy(dtype=float)), used):
            return np.argsort(numbers)[np.searchsorted(used, triangles)]
    return triangles


def _restore(vertices: ArrayLike, triangles: ArrayLike, coordinates: Sequence[str], crs: str | None) -> Mesh:
    """A mesh whose coordinates have had their warning already."""
    mesh = Mesh.__new__(Mesh)
    mesh._fill(vertices, triangles, coordinates, crs)
    return mesh
