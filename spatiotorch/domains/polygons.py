"""Boundaries and land as shapely polygons, from the forms in which people hold them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from spatiotorch.domains.coordinates import describe_box, to_degrees, to_kilometres
from spatiotorch.domains.outline_tables import outline_corners
from spatiotorch.domains.validation import number_rows
from spatiotorch.errors import InputError

# A straight edge in longitude and latitude is a curve once projected: follow it in steps of this many degrees.
DEGREE_STEP = 0.5


def polygons_from_table(table: pd.DataFrame, coordinates: Sequence[str], what: str) -> list[shapely.Polygon]:
    """Outlines from rows of corners, in any layout that `outline_corners` knows. One inside another is a hole."""
    rings = [_polygon(corners, what) for corners in outline_corners(table, coordinates, what)]
    inner, outer = shapely.STRtree(rings).query(rings, predicate="within")
    depth = np.bincount(inner[inner != outer], minlength=len(rings))
    return [
        shapely.Polygon(
            ring.exterior, [rings[j].exterior for j in inner[(outer == i) & (depth[inner] == depth[i] + 1)]]
        )
        for i, ring in enumerate(rings)
        if depth[i] % 2 == 0
    ]


def planar_polygons(shapes: Any, crs: str | None, what: str) -> shapely.Geometry:
    """The union of the shapes in the plane of the mesh. With a `crs` they are longitude and latitude."""
    parts = _parts(shapes, crs is not None, what)
    if not parts:
        raise InputError(f"The {what} is empty.")
    if crs is None:
        return shapely.union_all(parts)
    # Halves that were cut at the date line are brought together before they are joined.
    middle = parts[0].centroid.x
    parts = [shapely.affinity.translate(part, 360 * round((middle - part.centroid.x) / 360)) for part in parts]
    region = shapely.transform(shapely.union_all(parts).segmentize(DEGREE_STEP), lambda xy: to_kilometres(xy, crs))
    if not region.is_valid:
        raise InputError(f"The {what} crosses itself in the projection '{crs}'. Clip it to the study area.")
    return region


def lie_on(points: np.ndarray, crs: str | None, shapes: Any, what: str) -> np.ndarray:
    """Whether each planar point lies on the shapes, which are in longitude and latitude if there is a `crs`."""
    copies = [points]
    if crs is not None:
        # The points go to degrees, because a whole world's coastline has no place in a local projection.
        copies = [to_degrees(points, crs) + np.array([turn, 0]) for turn in (-360, 0, 360)]
    parts = np.array(_parts(shapes, crs is not None, what), dtype=object)
    hits = shapely.STRtree(shapely.points(np.vstack(copies))).query(parts, predicate="intersects")[1]
    return np.bincount(hits % len(points), minlength=len(points)) > 0


def _parts(shapes: Any, degrees: bool, what: str) -> list[shapely.Polygon]:
    """Valid polygons from a geometry, a collection of them, or one outline's corners."""
    if isinstance(shapes, shapely.Geometry):
        shapes = [shapes]
    if not np.iterable(shapes) or not all(isinstance(shape, shapely.Geometry) for shape in shapes):
        shapes = [_polygon(number_rows(shapes, 2, f"corners of the {what}"), what)]
    # Twice, for multi-polygons within a collection.
    pieces = shapely.get_parts(shapely.get_parts(np.array(list(shapes), dtype=object)))
    parts = []
    for part in pieces[~shapely.is_empty(pieces)]:
        if not isinstance(part, shapely.Polygon):
            raise InputError(f"The {what} must be polygons, but holds a {part.geom_type}. Close each outline.")
        if degrees:
            part = _unwrapped(part, what)
        if not part.is_valid:
            raise InputError(
                f"The {what} is not a valid polygon: {shapely.is_valid_reason(part)}. List the corners in order round "
                "the outline, or repair it with shapely.make_valid."
            )
        parts.append(part)
    return parts


def _polygon(corners: np.ndarray, what: str) -> shapely.Polygon:
    if len(np.unique(corners, axis=0)) < 3:
        raise InputError(f"Each outline of the {what} needs at least three different corners.")
    return shapely.Polygon(corners)


def _unwrapped(polygon: shapely.Polygon, what: str) -> shapely.Polygon:
    """The polygon with longitudes that run on past 180 where an edge crosses the date line."""
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
    if (np.abs(rings[0]) > [360.001, 90.001]).any():
        raise InputError(
            f"With a `crs` the {what} must be in longitude and latitude, but it spans {describe_box(rings[0])}."
        )
    for ring in rings:
        steps = np.diff(ring[:, 0])
        # An edge from -180 to 180 is the rim of a world map, not a crossing.
        crossing = (np.abs(steps) > 180) & (np.abs(steps) < 360 - 1e-6)
        ring[1:, 0] -= 360 * np.cumsum(np.sign(steps) * crossing)
        ring[:, 0] += 360 * np.round(((rings[0][:, 0].min() + rings[0][:, 0].max()) / 2 - ring[:, 0].mean()) / 360)
    return shapely.Polygon(rings[0], rings[1:])
