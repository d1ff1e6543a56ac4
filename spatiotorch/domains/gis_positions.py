"""Bringing what a GIS file holds from its own CRS into the coordinates of the data."""

import os
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatiotorch.conventions import conventions
from spatiotorch.domains.coordinates import DEGREE_NAME, describe_box
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.tables import column, has_column, is_gis_file, read_shapes, read_table

DEGREES = "EPSG:4326"
_KILOMETRES = re.compile(r"(?<![a-z])km(?![a-z])")


def data_crs(mesh_crs: object, observations: pd.DataFrame | None) -> str | None:
    """The CRS of the observations' coordinates, if it is known."""
    if mesh_crs is not None:
        return DEGREES
    return None if observations is None else observations.attrs.get("crs")


def with_positions(table: pd.DataFrame, names: Sequence[str], crs: str | None) -> pd.DataFrame:
    """A GIS file's table with its positions as the columns `names`, in `crs`. Any other table stays as it is."""
    attrs = table.attrs if isinstance(table, pd.DataFrame) else {}
    own, stated = attrs.get("coordinates"), attrs.get("crs")
    if not own or not all(has_column(table, name) for name in own):
        return table
    present = [column(table, name).name for name in names if has_column(table, name)]
    if present and (present != list(own) or crs in (None, stated)):
        return table
    points = np.column_stack([column(table, name).to_numpy(dtype=float) for name in own])
    if crs is None and stated is not None and _is_geographic(stated) != bool(DEGREE_NAME.search(names[0].lower())):
        raise InputError(
            f"The positions of {table.attrs.get('source', 'the table')} are in {stated[:60]}, but nothing says which "
            f"CRS '{names[0]}' and '{names[1]}' are in. Save the file in the data's CRS, or use degrees and set `crs`."
        )
    points = _in_units_of(names, _transformer(stated, crs)(points), crs or stated)
    moved = table.assign(**dict(zip(present or names, points.T, strict=True)))
    moved.attrs = table.attrs | {"coordinates": list(present or names), "crs": crs or stated}
    return moved


def read_polygons(source: Any, coordinates: Sequence[str], what: str) -> tuple[Any, str | None]:
    """The shapes and any CRS of a path, a GeoDataFrame or a table of corners. Anything else is passed on."""
    from spatiotorch.domains.polygons import polygons_from_table

    if isinstance(source, str | os.PathLike):
        if is_gis_file(source):
            return read_shapes(source)
        source, what = read_table(source), f"{what} in {Path(source).name}"
    if hasattr(source, "geometry") and hasattr(source, "crs"):
        return list(source.geometry.dropna()), None if source.crs is None else str(source.crs)
    return (polygons_from_table(source, coordinates, what) if isinstance(source, pd.DataFrame) else source), None


def placed(
    shapes: Any, stated: str | None, names: Sequence[str], crs: str | None, points: np.ndarray, what: str
) -> Any:
    """Shapes that a file states to be in one CRS, in the coordinates `names` of the data, which lie at `points`."""
    import shapely

    if stated is None or conventions() == 1:
        return shapes
    shapes = np.array(list(shapes), dtype=object)
    if crs is not None:
        # Cut up first, because a straight edge in one CRS is a curve in another.
        pieces = shapely.segmentize(shapes, np.maximum(shapely.length(shapes) / 200, 1e-12))
        moved = shapes if crs == stated else shapely.transform(pieces, _transformer(stated, crs))
        return list(shapely.transform(moved, lambda xy: _in_units_of(names, xy, crs)))
    if _is_geographic(stated):
        if (np.abs(points) > [360, 90]).any():
            raise InputError(
                f"The {what} is in longitude and latitude, but '{names[0]}' and '{names[1]}' span "
                f"{describe_box(points)} in a projection that is not stated. Give the data's longitudes and latitudes "
                "with a `crs`, or save the file in the data's projection."
            )
        return list(shapes)
    in_km = shapely.transform(shapes, lambda xy: _in_units_of(["km"], xy, stated))
    if _KILOMETRES.search(names[0].lower()):
        return list(in_km)
    window = shapely.box(*points.min(axis=0), *points.max(axis=0))
    crosses = [shapely.intersects(shapely.boundary(each), window).any() for each in (shapes, in_km)]
    if crosses[0] or not (crosses[1] or shapely.covers(in_km, window).any()):
        return list(shapes)
    warnings.warn(
        f"The {what} lies among the data only in kilometres, and so was converted to those from the units of its CRS. "
        "Names of coordinates that end in _km confirm that.",
        SpatiotorchWarning,
        stacklevel=3,
    )
    return list(in_km)


def _is_geographic(crs: str) -> bool:
    import pyproj

    return bool(pyproj.CRS.from_user_input(crs).is_geographic)


def _transformer(source: str | None, target: str | None) -> Callable[[np.ndarray], np.ndarray]:
    import pyproj

    if source is None or target is None or source == target:
        return lambda points: points
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return lambda points: np.column_stack(transformer.transform(*points.T.tolist()))


def _in_units_of(names: Sequence[str], points: np.ndarray, crs: str | None) -> np.ndarray:
    """A name such as x_km asks for kilometres."""
    import pyproj

    if crs is None or not _KILOMETRES.search(names[0].lower()) or _is_geographic(crs):
        return points
    return points * pyproj.CRS.from_user_input(crs).axis_info[0].unit_conversion_factor / 1000
