"""Land for maps. It only decorates, so unlike a barrier it is repaired and clipped rather than refused."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely

from spatiotorch.domains.coordinates import to_degrees, to_kilometres
from spatiotorch.domains.gis_positions import read_polygons
from spatiotorch.domains.polygons import polygons_from_table
from spatiotorch.domains.validation import number_rows
from spatiotorch.errors import InputError


@dataclass(frozen=True)
class Land:
    """An array of polygons, in the coordinates of the data unless they came with a `crs` of their own."""

    polygons: np.ndarray
    crs: str | None = None

    @classmethod
    def of(cls, source: Any, coordinates: Sequence[str]) -> "Land":
        """From a file, shapely polygons, a GeoDataFrame, a table of corners, or one outline's corners."""
        if isinstance(source, Land):
            return source
        what = f"land in {source}" if isinstance(source, str | os.PathLike) else "land"
        source, crs = read_polygons(source, coordinates, "land")
        if isinstance(source, shapely.Geometry):
            source = [source]
        elif not np.iterable(source) or not all(isinstance(shape, shapely.Geometry) for shape in source):
            corners = pd.DataFrame(number_rows(source, 2, f"corners of the {what}"))
            source = polygons_from_table(corners.set_axis(["x", "y"], axis=1), ("x", "y"), what)
        if not len(polygons := _polygons(np.array(list(source), dtype=object))):
            raise InputError(f"The {what} has no polygons. Give closed outlines, not lines or points.")
        return cls(polygons, crs)

    def within(self, window: shapely.Polygon, crs: str | None) -> np.ndarray:
        """The polygons inside a rectangle of a map's plane: kilometres in `crs`, or else the data's own units."""
        if crs is None:
            found = _clipped(self.polygons, window)
            if self.crs is None or (len(found) and not shapely.covers(found, window).any()):
                return found
            # A GIS file is in metres where a survey's projected coordinates are often in kilometres.
            scaled = _clipped(shapely.transform(self.polygons, lambda xy: xy / 1000), window)
            return scaled if len(scaled) and _is_projected(self.crs) else found
        # Clipped in degrees first, because a whole world's coastline has no place in a local projection.
        longitude, latitude = to_degrees(shapely.get_coordinates(window.segmentize(window.length / 200)), crs).T
        known = np.isfinite(longitude) & np.isfinite(latitude)
        longitude, latitude = np.unwrap(longitude[known], period=360), latitude[known]
        south, north = latitude.min(), latitude.max()
        if np.ptp(longitude) > 350:
            south, north = (south, 90) if south + north > 0 else (-90, north)
        degrees = self._in_degrees()
        boxes = [shapely.box(longitude.min() + turn, south, longitude.max() + turn, north) for turn in (-360, 0, 360)]
        near = shapely.segmentize(np.concatenate([_clipped(degrees, box) for box in boxes]), (north - south) / 50)
        return _clipped(shapely.transform(near, lambda xy: to_kilometres(xy, crs)), window) if len(near) else near

    def _in_degrees(self) -> np.ndarray:
        if self.crs is None or not _is_projected(self.crs):
            return self.polygons
        import pyproj

        inverse = pyproj.Transformer.from_crs(self.crs, "EPSG:4326", always_xy=True)

        def turned(ring: np.ndarray) -> np.ndarray:
            longitude, latitude = inverse.transform(ring[:, 0], ring[:, 1])
            return np.column_stack([np.unwrap(longitude, period=360), latitude])

        return np.array([shapely.transform(p.segmentize(p.length / 100), turned) for p in self.polygons], dtype=object)


def _is_projected(crs: str) -> bool:
    import pyproj

    return bool(pyproj.CRS.from_user_input(crs).is_projected)


def _polygons(shapes: np.ndarray) -> np.ndarray:
    # Twice, for multi-polygons within a collection.
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return parts[(shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)]


def _clipped(polygons: np.ndarray, window: shapely.Polygon) -> np.ndarray:
    near = polygons[shapely.intersects(shapely.envelope(polygons), window)]
    return _polygons(shapely.intersection(shapely.make_valid(near), window))
