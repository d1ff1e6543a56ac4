"""Geometries and raster cells as columns of a table: where each is, and how large."""

from typing import Any

import numpy as np
import pandas as pd

from spatiotorch.tables.columns import column, has_column, is_numeric

# A projection that distorts areas by less than this is taken at its word, so that a cell of 2 km has 4 km².
_AREA_TOLERANCE = 0.01


def add_geometry(frame: pd.DataFrame, shapes: np.ndarray, crs: str | None) -> pd.DataFrame:
    """With `x` and `y` of each point or centroid, `z` where points have it, and the area of polygons."""
    import pyproj
    import shapely

    shapes = np.where(shapely.is_empty(shapes), np.array(None), shapes)
    in_degrees = crs is not None and pyproj.CRS(crs).is_geographic
    bounds = shapely.bounds(shapes)
    # A shape that is cut at 180° would have its centroid on the other side of the Earth.
    wraps = in_degrees & (bounds[:, 2] - bounds[:, 0] > 180)
    for i in np.flatnonzero(wraps):
        moved = shapely.transform(shapes[i], lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]]))
        wraps[i] = moved.bounds[2] - moved.bounds[0] < 180
        shapes[i] = moved if wraps[i] else shapes[i]
    centres = np.where(shapely.get_type_id(shapes) == 0, shapes, shapely.centroid(shapes))
    x, y, z = shapely.get_x(centres), shapely.get_y(centres), shapely.get_z(centres)
    added = {"x": np.where(wraps & (x > 180), x - 360, x), "y": y} | ({} if np.isnan(z).all() else {"z": z})
    if (polygons := shapely.get_dimensions(shapes) == 2).any():
        if in_degrees:
            shapes = shapely.transform(shapes, lambda xy: np.column_stack(_equal_area(crs, xy[:, 0], xy[:, 1])))
        area = np.where(polygons, shapely.area(shapes), np.nan)
        added |= {"area_km2": area} if in_degrees else projected_area(area, x, y, crs)
    return add_columns(frame, added, crs)


def add_columns(frame: pd.DataFrame, added: dict[str, np.ndarray], crs: str | None) -> pd.DataFrame:
    """The file's own columns keep their names: beside another `x` or `y`, ours are `geometry_x` and `geometry_y`."""

    def clashes(name: str) -> bool:
        if not has_column(frame, name):
            return False
        own = column(frame, name)
        values = own.to_numpy(np.float64, na_value=np.nan) if is_numeric(own) else np.inf
        return not np.allclose(values, added[name], rtol=1e-9, atol=0, equal_nan=True)

    renamed = {name for name in added if clashes(name)}
    renamed |= {"x", "y"} if renamed & {"x", "y"} else set()
    names = {name: f"geometry_{name}" if name in renamed else name for name in added}
    frame = frame.assign(**{names[key]: values for key, values in added.items() if not has_column(frame, names[key])})
    if "x" in added:
        frame.attrs["coordinates"] = [str(column(frame, names[axis]).name) for axis in "xy"]
    if crs is not None:
        frame.attrs["crs"] = crs
    return frame


def cell_area(x: np.ndarray, y: np.ndarray, width: Any, height: Any, crs: str | None) -> dict[str, np.ndarray]:
    """The area of raster cells with these centres, under its column's name."""
    import pyproj

    if crs is None or not pyproj.CRS(crs).is_geographic:
        return projected_area(np.broadcast_to(np.abs(width * height), x.shape).astype(np.float64), x, y, crs)
    (east, north), (_, south) = _equal_area(crs, width, y + height / 2), _equal_area(crs, width, y - height / 2)
    return {"area_km2": np.abs(east * (north - south))}


def projected_area(area: np.ndarray, x: np.ndarray, y: np.ndarray, crs: str | None) -> dict[str, np.ndarray]:
    """Areas on the map as areas on the ground. Without a CRS the unit is unknown, and so is left as it is."""
    import pyproj

    if crs is None:
        return {"area": area}
    area = area * pyproj.CRS(crs).axis_info[0].unit_conversion_factor ** 2 / 1e6
    projection = pyproj.Proj(crs)

    def scale(step: int) -> np.ndarray:
        found = np.asarray(projection.get_factors(*projection(x[::step], y[::step], inverse=True)).areal_scale)
        return np.where(np.isfinite(found) & (found > 0), found, 1)

    is_true = not len(x) or np.abs(scale(len(x) // 1000 + 1) - 1).max() <= _AREA_TOLERANCE
    return {"area_km2": area if is_true else area / scale(1)}


def _equal_area(crs: Any, longitude: Any, latitude: np.ndarray) -> tuple[Any, np.ndarray]:
    """Lambert's cylindrical projection of the CRS's ellipsoid, in km. Longitudes do not wrap."""
    import pyproj

    earth = pyproj.CRS(crs).get_geod()
    assert earth is not None
    projection = pyproj.Proj(proj="cea", a=earth.a, b=earth.b, units="km")
    return np.radians(longitude) * earth.a / 1e3, projection(np.zeros(len(latitude)), np.clip(latitude, -90, 90))[1]
