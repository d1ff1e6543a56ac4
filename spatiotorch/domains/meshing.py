"""Make a mesh: knots among the data, an outline round them, and Delaunay refinement until no triangle is thin."""

import math
import warnings
from numbers import Integral, Real
from typing import Any

import numpy as np
import pythoncdt as cdt
import shapely
from scipy.spatial import KDTree

from spatiotorch.domains.coordinates import OUTLINE_TOLERANCE, describe_box, diagonal
from spatiotorch.domains.elements import smallest_angles
from spatiotorch.domains.knots import cluster_centres, distinct, thinned
from spatiotorch.domains.limits import MAX_VERTICES, require_vertices
from spatiotorch.errors import InputError, SpatiotorchWarning, TooLargeError

# Kilometres given for metres make a cutoff a thousand times too small, which lands past this many to the diagonal.
MAX_CUTOFFS_ACROSS = 10_000
# Delaunay refinement may never end for larger angles.
MAX_MIN_ANGLE = 30.0
OUTLINE_SIDES = 12


def triangulate(
    points: np.ndarray,
    cutoff: float | None,
    knots: int | None,
    extension: float | None,
    boundary: shapely.Geometry | None,
    min_angle: float,
    max_edge: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and triangles for planar points. `Mesh.from_points` describes the arguments."""
    _check_settings(cutoff, knots, extension, min_angle, max_edge)
    if boundary is not None:
        _check_covered(points, boundary, extended=bool(extension))
    seeds = _knots(points, cutoff, knots)
    spacing = min(cutoff or float(np.median(KDTree(seeds).query(seeds, k=2)[0][:, 1])), max_edge or math.inf)
    if extension is None:
        extension = max(0.1 * diagonal(points), spacing) if boundary is None else 0.0

    region = shapely.linestrings(points).convex_hull if boundary is None else boundary
    if not extension and region.area <= 1e-9 * diagonal(points) ** 2:
        raise InputError("The points lie on one line, so a mesh round them needs an `extension` above zero.")
    if max_edge is not None:
        seeds = np.vstack([seeds, _filling(region, seeds, max_edge)])
    require_vertices(len(seeds), "Give a larger `cutoff` or `max_edge`, in the units of the coordinates.")

    outlines = []
    if boundary is not None or not extension:
        edge = shapely.remove_repeated_points(region, 1e-7 * diagonal(points)).boundary
        # A vertex just beside an outline would force a cluster of tiny triangles.
        shapely.prepare(edge)
        seeds = seeds[~shapely.dwithin(edge, shapely.points(seeds), spacing / 2)]
        step = min(2 * spacing, max_edge or math.inf)
        if edge.length > MAX_VERTICES * step:
            raise TooLargeError(
                f"The boundary, {edge.length:.4g} long, needs more than {MAX_VERTICES:,} vertices for knots that are "
                f"{spacing:.4g} apart. Check its units, or clip it to the study area."
            )
        edge = edge.segmentize(step)
        outlines = [shapely.get_coordinates(ring)[:-1] for ring in shapely.get_parts(edge)]
    if extension:
        outlines.append(_outer_outline(np.vstack([points, *outlines]), extension))
    vertices, triangles = _refine(seeds, outlines, not extension, region, min_angle, max_edge)
    _warn_if_thin(vertices[triangles], min_angle)
    return vertices, triangles


def _check_settings(
    cutoff: float | None, knots: int | None, extension: float | None, min_angle: float, max_edge: float | None
) -> None:
    if (cutoff is None) == (knots is None):
        raise InputError("Give either `cutoff`, the least distance between knots, or `knots`, their number.")
    for name, value in (("cutoff", cutoff), ("max_edge", max_edge)):
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise InputError(f"`{name}` must be a positive distance, not {value!r}.")
    if extension is not None and not (isinstance(extension, Real) and 0 <= float(extension) < math.inf):
        raise InputError(f"`extension` must be a distance of zero or more, not {extension!r}.")
    if knots is not None and not (isinstance(knots, Integral) and 3 <= int(knots) <= MAX_VERTICES):
        raise InputError(f"`knots` must be a whole number from 3 to {MAX_VERTICES:,}, not {knots!r}.")
    if not (isinstance(min_angle, Real) and 0 < float(min_angle) <= MAX_MIN_ANGLE):
        raise InputError(f"`min_angle` must be above 0 and at most {MAX_MIN_ANGLE:g} degrees, not {min_angle!r}.")


def _check_covered(points: np.ndarray, boundary: shapely.Geometry, extended: bool) -> None:
    """Points may lie off the boundary only where an extension takes them in, and never all of them."""
    corners = shapely.get_coordinates(boundary)
    shapely.prepare(boundary)
    off = np.flatnonzero(~shapely.intersects_xy(boundary, points))
    off = off[~shapely.dwithin(boundary, shapely.points(points[off]), OUTLINE_TOLERANCE * diagonal(corners))]
    if len(off) == len(points) or (len(off) and not extended):
        raise InputError(
            f"{len(off):,} of {len(points):,} points lie outside the boundary or in its holes, the first in row "
            f"{off[0] + 1} (counted from 1). The points span {describe_box(points)}, and the boundary spans "
            f"{describe_box(corners)}. Check that both are in the same units. If so, widen the boundary, remove those "
            "rows, or give an `extension` to carry the mesh past the boundary."
        )


def _knots(points: np.ndarray, cutoff: float | None, count: int | None) -> np.ndarray:
    if not diagonal(points):
        raise InputError("All the points are at one position. A mesh needs at least three distinct ones.")
    if cutoff is None:
        assert count is not None
        points = distinct(points)
        if count > len(points):
            raise InputError(f"There are only {len(points):,} distinct positions for {count:,} knots. Ask for fewer.")
        return cluster_centres(points, count)
    across = diagonal(points)
    advice = (
        f"The points span {describe_box(points)}, and `cutoff` is in the same units (kilometres with a `crs`). Try "
        f"about {across / 30:.3g}."
    )
    if across > MAX_CUTOFFS_ACROSS * cutoff or len(seeds := thinned(points, cutoff, MAX_VERTICES)) == MAX_VERTICES:
        raise TooLargeError(f"A cutoff of {cutoff:g} is far too small. {advice}")
    if len(seeds) < 3:
        raise InputError(f"A cutoff of {cutoff:g} leaves fewer than three knots. {advice}")
    return seeds


def _filling(region: shapely.Geometry, seeds: np.ndarray, max_edge: float) -> np.ndarray:
    """The points of an equilateral lattice that lie in the region's gaps between seeds."""
    # Below √3 / 2, a vertex added anywhere in the lattice makes no edge too long, so refinement stays local.
    step = 0.86 * max_edge
    rise = step * math.sqrt(3) / 2
    left, bottom, right, top = region.bounds
    in_box = ((right - left) / step + 1) * ((top - bottom) / rise + 1)
    if region.area / step / rise + region.length / step > MAX_VERTICES or in_box > 20 * MAX_VERTICES:
        raise TooLargeError(
            f"A `max_edge` of {max_edge:g} is far too small for a region of {right - left:.4g} by {top - bottom:.4g}: "
            f"the limit is {MAX_VERTICES:,} vertices. Check its units (kilometres with a `crs`)."
        )
    x, y = np.meshgrid(np.arange(left, right, step), np.arange(bottom + rise / 2, top, rise))
    x[1::2] += step / 2
    inside = shapely.contains_xy(region, x, y)
    lattice = np.column_stack([x[inside], y[inside]])
    return lattice[KDTree(seeds).query(lattice)[0] > step / 2]


def _outer_outline(points: np.ndarray, extension: float) -> np.ndarray:
    """The smallest polygon with sides in evenly spaced directions that keeps `extension` from every point."""
    if not 1e-3 <= extension / diagonal(points) <= 100:
        raise InputError(
            f"An `extension` of {extension:g} is out of scale for data that span {describe_box(points)}. Check its "
            "units (kilometres with a `crs`)."
        )
    angles = 2 * np.pi * np.arange(OUTLINE_SIDES) / OUTLINE_SIDES
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    reach = np.array([(points @ normal).max() for normal in normals]) + extension
    sides = np.column_stack([np.arange(OUTLINE_SIDES), np.roll(np.arange(OUTLINE_SIDES), -1)])
    return np.linalg.solve(normals[sides], reach[sides][..., None])[..., 0]


def _refine(
    seeds: np.ndarray,
    outlines: list[np.ndarray],
    holes: bool,
    region: shapely.Geometry,
    min_angle: float,
    max_edge: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Triangulate within the outlines, adding vertices until angles, and edges in `region`, are within bounds."""
    # Outlines may touch at a corner, which must then be one vertex.
    start, number = np.unique(np.vstack([*outlines, seeds]), axis=0, return_inverse=True)
    rings = np.split(number, np.cumsum([len(outline) for outline in outlines]))[:-1]
    edges = np.vstack([np.column_stack([ring, np.roll(ring, -1)]) for ring in rings])
    shortest = 1e-8 * diagonal(start)
    # Untyped, because NumPy's stubs make an array a buffer only from Python 3.12.
    mesh: Any = cdt.Triangulation(cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, shortest)
    # Without vertices beyond it, a straight outline has slivers on its outer side, and then cannot be split.
    mesh.insert_vertices(np.vstack([start, _outer_outline(start, diagonal(start))]))
    mesh.insert_edges(edges.astype(np.uintc))
    shapely.prepare(region)
    while True:
        outside = mesh.collect_outer_triangles_and_holes() if holes else mesh.collect_outer_triangles()
        room = max(MAX_VERTICES - mesh.vertices_count(), 0)
        mesh.refine_triangles(room, cdt.RefinementCriterion.SMALLEST_ANGLE, math.radians(min_angle), outside, shortest)
        if mesh.vertices_count() >= MAX_VERTICES:
            raise TooLargeError(
                f"The mesh would have more than {MAX_VERTICES:,} vertices. Raise `cutoff` or `max_edge`, lower "
                "`min_angle`, or simplify the boundary."
            )
        vertices = np.column_stack([mesh.vertices_array()[axis] for axis in "xy"])
        triangles = np.delete(mesh.triangles_array()["vertices"], list(outside), axis=0).astype(np.int64)
        if max_edge is None or not len(extra := _midpoints_of_long_edges(vertices[triangles], region, max_edge)):
            used, triangles = np.unique(triangles, return_inverse=True)
            return vertices[used], triangles.reshape(-1, 3)
        mesh.insert_vertices(extra)


def _midpoints_of_long_edges(corners: np.ndarray, region: shapely.Geometry, max_edge: float) -> np.ndarray:
    """The middles of edges that are too long and reach into the region. No such edge lies on an outline."""
    ends = np.stack([corners, np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2, 2)
    ends = ends[np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) > max_edge * (1 + 1e-6)]
    # Shortened a little, so that an edge which only touches the region does not count.
    shortened = ends + 1e-6 * (ends[:, ::-1] - ends)
    middles = ends[shapely.intersects(region, shapely.linestrings(shortened))].mean(axis=1)
    return thinned(middles, max_edge / 2, MAX_VERTICES) if len(middles) else middles


def _warn_if_thin(corners: np.ndarray, min_angle: float) -> None:
    angles = smallest_angles(corners)
    thin = angles < min_angle - 1e-6
    if thin.any():
        x, y = corners[angles.argmin()].mean(axis=0)
        warnings.warn(
            f"{thin.sum()} of the mesh's triangles have an angle below {min_angle:g} degrees, down to "
            f"{angles.min():.1f} near ({x:.6g}, {y:.6g}), where the outline has a sharp corner. Blunt the corner to "
            "be rid of them.",
            SpatiotorchWarning,
            stacklevel=4,
        )
