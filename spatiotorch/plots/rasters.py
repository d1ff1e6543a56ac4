"""Values at cells or at mesh vertices as images, which draw far faster than a polygon each, panel after panel."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from matplotlib.tri import Triangulation
from scipy.spatial import KDTree

from spatiotorch.domains.mesh import Mesh

Extent = tuple[float, float, float, float]

_PIXELS = 400
_LARGEST_LATTICE = 2_000_000


@dataclass(frozen=True)
class Raster:
    """`image(values)` has NaN where nothing is drawn, and its first row at the bottom of `extent`."""

    extent: Extent
    image: Callable[[np.ndarray], np.ndarray]


def bounds(points: np.ndarray, margin: float) -> Extent:
    (left, bottom), (right, top) = points.min(axis=0) - margin, points.max(axis=0) + margin
    return left, right, bottom, top


def span(points: np.ndarray) -> float:
    return float(np.ptp(points, axis=0).max()) or 1.0


def cell_raster(points: np.ndarray) -> Raster:
    """Cells on a lattice are drawn exactly. Otherwise a pixel shows the nearest cell, if it is about a cell away."""
    if (lattice := _lattice(points)) is not None:
        return lattice
    tree = KDTree(points)
    if len(points) == 1:
        reach = np.ones(1)
    else:
        distances, neighbours = tree.query(points, min(5, len(points)))
        # A cell on an edge has distant fourth neighbours, so it takes its size from the cells around it too.
        reach = 0.75 * np.median(distances[:, -1][neighbours], axis=1).clip(span(points) / _PIXELS)
    extent = bounds(points, float(np.median(reach)))
    pixels = _pixels(extent)
    distance, nearest = tree.query(pixels, distance_upper_bound=reach.max())
    shown = np.where(distance <= np.append(reach, 0)[nearest], nearest, len(points))
    return Raster(extent, lambda values: np.append(values, np.nan)[shown])


def vertex_raster(mesh: Mesh, points: np.ndarray | None) -> Raster:
    """Linear within each triangle. With `points`, only as far from them as they are apart."""
    reach = 0.0
    if points is None:
        extent = bounds(mesh.vertices, 0.0)
    else:
        points = np.unique(points, axis=0)
        tree = KDTree(points)
        gaps = tree.query(points, [min(5, len(points))])[0]
        reach = max(0.03 * span(points), float(np.quantile(gaps, 0.9)))
        extent = bounds(points, reach)
    pixels = _pixels(extent)
    triangulation = Triangulation(mesh.vertices[:, 0], mesh.vertices[:, 1], mesh.triangles)
    found = np.asarray(triangulation.get_trifinder()(pixels[..., 0], pixels[..., 1]))
    inside = found >= 0
    if points is not None:
        inside &= np.isfinite(tree.query(pixels, distance_upper_bound=reach)[0])
    corners = mesh.triangles[found[inside]]
    offsets = mesh.vertices[corners] - pixels[inside][:, None]
    first, second = np.roll(offsets, 1, axis=1), np.roll(offsets, 2, axis=1)
    areas = first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
    weights = areas / areas.sum(axis=1, keepdims=True)

    def image(values: np.ndarray) -> np.ndarray:
        shaded = np.full(inside.shape, np.nan)
        shaded[inside] = (values[corners] * weights).sum(axis=1)
        return shaded

    return Raster(extent, image)


def _pixels(extent: Extent) -> np.ndarray:
    """The centres of square pixels: shape (rows, columns, 2)."""
    left, right, bottom, top = extent
    side = max(right - left, top - bottom) / _PIXELS
    edges = [np.linspace(a, b, max(2, round((b - a) / side)) + 1) for a, b in ((left, right), (bottom, top))]
    return np.stack(np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges)), axis=-1)


def _lattice(points: np.ndarray) -> Raster | None:
    steps, positions = [], []
    for along in points.T:
        offsets = along - along.min()
        gaps = np.diff(np.unique(offsets))
        gaps = gaps[gaps > 1e-6 * span(points)]
        if not len(gaps):
            return None
        steps.append(offsets.max() / round(offsets.max() / gaps.min()))
        positions.append(np.rint(offsets / steps[-1]).astype(np.int64))
        if np.abs(offsets / steps[-1] - positions[-1]).max() > 0.01:
            return None
    shape = (int(positions[1].max()) + 1, int(positions[0].max()) + 1)
    # Scattered points with rounded coordinates lie on a lattice too, but few of them have a neighbour on it.
    cells = positions[1] * (shape[1] + 1) + positions[0]
    joined = min(np.isin(cells + 1, cells).mean(), np.isin(cells + shape[1] + 1, cells).mean())
    if shape[0] * shape[1] > _LARGEST_LATTICE or joined < 0.5:
        return None
    shown = np.full(shape, len(points))
    shown[positions[1], positions[0]] = np.arange(len(points))
    (left, bottom), (right, top) = points.min(axis=0) - np.divide(steps, 2), points.max(axis=0) + np.divide(steps, 2)
    return Raster((left, right, bottom, top), lambda values: np.append(values, np.nan)[shown])
