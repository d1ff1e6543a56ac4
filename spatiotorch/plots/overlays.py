"""What is drawn over a map: its scale bar, land, and the catches."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from spatiotorch.domains.coordinates import describe_box
from spatiotorch.domains.land import Land
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.plots.figure import Plot
from spatiotorch.plots.plane import Plane

_CORNERS = {"lower left": (0, 0), "lower right": (1, 0), "upper left": (0, 1), "upper right": (1, 1)}
_INK = "0.1"


def mark_maps(figure: Plot, axes: Sequence[Axes], plane: Plane, scaled: int = 0) -> None:
    """List finished panels of the same ground as maps, and give the one at `scaled` a scale bar."""
    figure.maps += [(ax, plane) for ax in axes]
    ax = axes[scaled]
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    width, height = np.ptp(limits, axis=1)
    length = _round_below(0.3 * width)
    shares = (_content(ax) - limits[:, 0]) / [width, height]
    corner = min(_CORNERS, key=lambda name: (np.abs(shares - _CORNERS[name]) < (0.35, 0.2)).all(axis=1).sum())
    label = (
        f"{length / 1000:,g} km" if plane.unit == "m" and length >= 1000 else f"{length:,.10g} {plane.unit or 'units'}"
    )
    style = {"pad": 0.25, "borderpad": 0.3, "sep": 2, "size_vertical": height / 150}
    bar = AnchoredSizeBar(ax.transData, length, label, corner, fontproperties=FontProperties(size=7.5), **style)
    bar.patch.set(alpha=0.75, linewidth=0)
    bar.set(in_layout=False, gid="scale bar")
    ax.add_artist(bar)


def add_land(figure: Figure, land: Any) -> Figure:
    """Draw land on each map of a figure that this library made, and return the figure.

    Args:
        land: shapely polygons, a GeoDataFrame, a table of corners, or the path of such a table or of a GIS file. It is
            in the coordinates of the data, unless it has a CRS of its own and the mesh has one too.
    """
    if not isinstance(figure, Plot) or not figure.maps:
        raise InputError("Land needs a figure with maps, such as spatiotorch.plots.prediction_map gives.")
    land, figure.has_land = Land.of(land, figure.maps[0][1].coordinates), True
    outlines: dict[tuple[Any, ...], tuple[Path, bool] | None] = {}
    for ax, plane in figure.maps:
        if (ground := (*ax.get_xlim(), *ax.get_ylim(), plane)) not in outlines:
            outlines[ground] = _outline(land, ax, plane)
        if (found := outlines[ground]) is not None:
            path, is_sampled = found
            # A survey on land is drawn over it. At sea, land hides what is interpolated across the coast.
            ax.add_artist(
                PathPatch(path, facecolor="#ddd5c0", linewidth=0, zorder=-1 if is_sampled else 1.5, gid="land")
            )
            ax.add_artist(PathPatch(path, fill=False, edgecolor="0.4", linewidth=0.4, zorder=1.6))
    if not any(outlines.values()):
        ax = figure.maps[0][0]
        warnings.warn(
            f"No land lies within the map. The land spans {describe_box(shapely.get_coordinates(land.polygons))}, and "
            f"the map {describe_box(np.array([ax.get_xlim(), ax.get_ylim()]).T)}. Give it in the data's coordinates.",
            SpatiotorchWarning,
            stacklevel=2,
        )
    return figure


def draw_catches(
    axes: Sequence[Axes], samples: Sequence[tuple[np.ndarray, np.ndarray]], inches: float
) -> list[tuple[str, Line2D]]:
    """Each panel's samples as circles whose area is their value, and crosses for zeros. Gives the legend's entries.

    Values that are negative or all alike are no catches, and only their sites are marked.
    """
    every = np.concatenate([values for _, values in samples])
    crowding = np.sqrt(max(len(values) for _, values in samples))
    widest, least = np.clip(110 * inches / crowding, 5, 18), np.clip(14 * inches / crowding, 1.2, 3.5)
    if every.min() < 0 or every.min() == every.max():
        for ax, (points, _) in zip(axes, samples, strict=True):
            ax.scatter(points[:, 0], points[:, 1], least**2, _INK, linewidths=0, zorder=3, gid="catches")
        return [("sampled site", Line2D([], [], ls="", marker="o", ms=least, mew=0, color=_INK))]

    def diameter(values: Any) -> Any:
        return np.maximum(widest * np.sqrt(values / every.max()), least)

    # Small for a response of 0 or 1, whose circles would all be the largest.
    widest = 2 * least if np.isin(every, (0, 1)).all() else widest
    for ax, (points, values) in zip(axes, samples, strict=True):
        some, none = points[values > 0], points[values == 0]
        circle: dict[str, Any] = {"facecolors": (1, 1, 1, 0.3), "edgecolors": _INK, "linewidths": 0.35, "zorder": 3}
        ax.scatter(some[:, 0], some[:, 1], diameter(values[values > 0]) ** 2, gid="catches", **circle)
        ax.scatter(none[:, 0], none[:, 1], least**2, "#e0402f", marker="x", linewidths=0.45, zorder=3, gid="zeros")
    top = _round_below(every.max())
    entries = [("0", Line2D([], [], ls="", marker="x", ms=4, mew=0.7, color="#e0402f"))] * bool((every == 0).any())
    for value in (v for v in (top / 10, top) if v == top or v >= every[every > 0].min()):
        marker = Line2D([], [], ls="", marker="o", ms=diameter(value), mew=0.5, mfc="none", color=_INK)
        entries.append((f"{value:,.10g}", marker))
    return entries


def _round_below(value: float) -> float:
    power = 10.0 ** np.floor(np.log10(value))
    return float(max(step for step in (1, 2, 5) if step * power <= value * (1 + 1e-9)) * power)


def _content(ax: Axes) -> np.ndarray:
    """Some of the places at which a map shows something."""
    if not ax.images:
        return np.vstack([np.zeros((0, 2)), *(np.asarray(dots.get_offsets()) for dots in ax.collections)])
    image: np.ma.MaskedArray = np.ma.asarray(ax.images[0].get_array())
    left, right, bottom, top = ax.images[0].get_extent()
    cells = np.argwhere(image[..., 3] > 0 if image.ndim == 3 else ~np.ma.getmaskarray(image))
    shares = (cells[:: 1 + len(cells) // 2000] + 0.5) / image.shape[:2]
    return shares[:, ::-1] * [right - left, top - bottom] + [left, bottom]


def _outline(land: Land, ax: Axes, plane: Plane) -> tuple[Path, bool] | None:
    """The land within a panel, and whether most of what the panel shows lies on it."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    margin = 0.02 * (right - left)
    polygons = land.within(shapely.box(left - margin, bottom - margin, right + margin, top + margin), plane.crs)
    if not len(polygons):
        return None
    oriented = [shapely.geometry.polygon.orient(polygon) for polygon in shapely.simplify(polygons, margin / 50)]
    rings = [Path(shapely.get_coordinates(ring), closed=True) for ring in shapely.get_rings(oriented)]
    places = shapely.points(_content(ax))
    covered = np.unique(shapely.STRtree(places).query(polygons, predicate="contains")[1])
    return Path.make_compound_path(*rings), len(covered) > len(places) / 2
