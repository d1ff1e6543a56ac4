"""Small multiples of maps on one colour scale. Panels are placed by hand, as automatic layout is slow for dozens."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError
from spatiotorch.plots.arguments import require_few_panels
from spatiotorch.plots.figure import Plot, finished, new_figure
from spatiotorch.plots.labels import label_size, line_height, plain, text_width, wrapped
from spatiotorch.plots.overlays import draw_catches, mark_maps
from spatiotorch.plots.plane import Plane
from spatiotorch.plots.rasters import Extent, Raster, bounds, cell_raster, span, vertex_raster
from spatiotorch.plots.style import log_ticks

MOST_PANELS = 120
# A log scale spans at most this factor, so that places that are all but empty do not use up the colours.
_LOG_RANGE = 1e4
# In inches.
_WIDEST, _TALLEST, _LARGEST_PANEL = 11.0, 11.0, 5.5
_LEFT, _RIGHT, _BELOW, _GAP, _TITLE = 0.85, 1.25, 0.6, 0.08, 0.26
_KEY = 0.4
_X_Y = Plane()

Panels = Mapping[str, tuple[np.ndarray, ArrayLike]]


class _BareAxes(Axes):
    """A panel whose axes are hidden. Making and styling ticks for dozens of panels would take longer than the maps."""

    def _init_axis(self) -> None:
        self.xaxis, self.yaxis = _BareX(self), _BareY(self)

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        for axis in (self.xaxis, self.yaxis):
            axis.set_major_locator(NullLocator())
            axis.set_visible(False)


class _BareX(XAxis):
    majorTicks = minorTicks = property(lambda _: [])


class _BareY(YAxis):
    majorTicks = minorTicks = property(lambda _: [])


def draw_map(ax: Axes, extent: Extent, image: np.ndarray, scale: ScalarMappable, mesh: Mesh, *, first: bool) -> None:
    """One map in a figure of unlike panels. Only the `first` of a row has labels along y."""
    colours = scale.to_rgba(np.ma.masked_invalid(image), bytes=True)
    ax.imshow(colours, origin="lower", extent=extent, interpolation="nearest")
    ax.spines[:].set_visible(False)
    ax.tick_params(labelsize=8, length=2, labelleft=first)
    ax.xaxis.set_major_locator(MaxNLocator(3))
    across, up = Plane.of(mesh).names
    ax.set_xlabel(plain(across), fontsize=8)
    ax.set_ylabel(plain(up) if first else "", fontsize=8)


def vertex_maps(
    mesh: Mesh, fields: Mapping[str, ArrayLike], *, label: str, points: np.ndarray | None = None, centred: bool = True
) -> Figure:
    """A panel for each title in `fields`, with a value at each vertex; shown only around any planar `points`."""
    _check_count(len(fields))
    raster = vertex_raster(mesh, points)
    drawn = {title: (raster, _values(values, mesh.n_vertices, title)) for title, values in fields.items()}
    return _images(drawn, label, Plane.of(mesh), False, centred)


def cell_maps(
    cells: Panels,
    *,
    label: str,
    plane: Plane = _X_Y,
    log: bool = False,
    centred: bool = False,
    catches: tuple[str, Panels] | None = None,
) -> Figure:
    """A panel for each title in `cells`, with the centres (n, 2) of regular or irregular cells and their values.

    `catches` has a heading for the key, and the samples to draw over any of the panels.
    """
    _check_count(len(cells))
    drawn, known = {}, None
    for title, (points, values) in cells.items():
        if known is None or not np.array_equal(points, known):
            known, raster = points, cell_raster(np.asarray(points, dtype=float))
        drawn[title] = raster, _values(values, len(points), title)
    return _images(drawn, label, plane, log, centred, catches)


def point_maps(samples: Panels, *, label: str, plane: Plane, limit: float) -> Figure:
    """A panel for each title in `samples`, with a dot for each point on a scale from -`limit` to `limit`."""
    _check_count(len(samples))
    every = np.concatenate([points for points, _ in samples.values()])
    norm = Normalize(-limit, limit)
    scale = ScalarMappable(norm, "RdBu_r")
    figure, frames = _framed(list(samples), bounds(every, 0.03 * span(every)), plane, scale, label, "both", "0.8")
    inches = np.multiply(frames[0].get_position().size, figure.get_size_inches())
    size = float(np.clip(1300 * inches.prod() * len(samples) / len(every), 2, 30))
    for ax, (points, values) in zip(frames, samples.values(), strict=True):
        ax.scatter(points[:, 0], points[:, 1], size, c=values, cmap=scale.cmap, norm=norm, linewidths=0, zorder=2)
    mark_maps(figure, frames, plane)
    return finished(figure)


def _check_count(n: int) -> None:
    if not n:
        raise InputError("There is nothing to map.")
    require_few_panels(n, MOST_PANELS, "Choose `times` or `species`.")


def _values(values: ArrayLike, n: int, title: str) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    if array.shape != (n,):
        raise InputError(f"The map '{title}' needs {n:,} values, but has shape {array.shape}.")
    return array


def _images(
    drawn: Mapping[str, tuple[Raster, np.ndarray]],
    label: str,
    plane: Plane,
    log: bool,
    centred: bool,
    catches: tuple[str, Panels] | None = None,
) -> Figure:
    heading, samples = catches or ("", {})
    samples = {title: samples[title] for title in drawn if title in samples}
    images = [raster.image(values).astype(np.float32) for raster, values in drawn.values()]
    norm, extend = _scale(np.concatenate([image[np.isfinite(image)] for image in images]), log, centred)
    scale = ScalarMappable(norm, "RdBu_r" if centred else "viridis")
    corners = np.array([raster.extent for raster, _ in drawn.values()]).reshape(-1, 2, 2).transpose(0, 2, 1)
    every = corners.reshape(-1, 2)
    background = "0.85" if centred else "0.96"
    figure, frames = _framed(
        list(drawn), bounds(every, 0.01 * span(every)), plane, scale, label, extend, background, _KEY * bool(samples)
    )
    for ax, (raster, _), image in zip(frames, drawn.values(), images, strict=True):
        # Clipped, because a zero on a log scale would be drawn as a hole.
        colours = scale.to_rgba(np.clip(image, norm.vmin, norm.vmax), bytes=True)
        colours[np.isnan(image)] = 0
        ax.imshow(colours, origin="lower", extent=raster.extent, aspect="auto", interpolation="nearest")
    mark_maps(figure, frames, plane)
    if samples:
        _add_catches(figure, [frames[list(drawn).index(title)] for title in samples], samples, heading)
    return finished(figure)


def _add_catches(figure: Figure, axes: Sequence[Axes], samples: Panels, heading: str) -> None:
    inches = float(np.sqrt(np.multiply(axes[0].get_position().size, figure.get_size_inches()).prod()))
    entries = draw_catches(axes, [(points, np.asarray(values)) for points, values in samples.values()], inches)
    room = figure.get_figwidth() - 0.6 - sum(text_width(name, 8) + 0.4 for name, _ in entries)
    if len(entries) > 1 and room > 0.5:
        entries.insert(0, (wrapped(heading, room, 8, lines=2), Line2D([], [], linestyle="")))
    style = {"frameon": False, "fontsize": 8, "handlelength": 1.6, "handletextpad": 0.4, "columnspacing": 1.0}
    figure.legend([mark for _, mark in entries], [name for name, _ in entries], loc="lower center", ncols=4, **style)


def _scale(values: np.ndarray, log: bool, centred: bool) -> tuple[Normalize, Literal["neither", "min", "max", "both"]]:
    """Limits that a few extreme pixels do not set, and the ends of the colour bar that values pass."""
    if log and not ((values >= 0).all() and values.any()):
        raise InputError("A log scale needs positive values. Use log=False.")
    values = values if len(values) else np.zeros(1)
    low, high = (float(x) for x in np.quantile(values[values > 0] if log else values, [0.001, 0.999]))
    if centred:
        high = max(-low, high) or 1.0
        low = -high
    elif high - low <= 1e-6 * abs(high):
        low, high = low - (abs(low) / 10 or 1), high + (abs(high) / 10 or 1)
    norm = LogNorm(low := max(low, high / _LOG_RANGE), high) if log else Normalize(low, high)
    under, over = values.min() < low, values.max() > high
    return norm, "both" if under and over else "min" if under else "max" if over else "neither"


def _arrangement(n: int, aspect: float) -> tuple[int, int, float]:
    """The columns, rows and width of the largest panels, of height `aspect` times width, that fit the page."""

    def option(columns: int) -> tuple[int, int, float]:
        rows = math.ceil(n / columns)
        fitting = min(_WIDEST / columns - _GAP, (_TALLEST / rows - _TITLE) / aspect)
        return columns, rows, min(fitting, _LARGEST_PANEL / max(1, aspect) / n**0.25)

    def merit(columns: int, rows: int, width: float) -> float:
        shape = rows * (width * aspect + _TITLE) / (columns * width)
        return width * (n / (columns * rows)) ** 0.5 * min(shape / 0.65, 0.65 / shape) ** 0.1

    return max((o for o in map(option, range(1, n + 1)) if o[2] > 0), key=lambda o: merit(*o))


def _framed(
    titles: Sequence[str],
    extent: Extent,
    plane: Plane,
    scale: ScalarMappable,
    label: str,
    extend: str,
    face: str,
    footer: float = 0.0,
) -> tuple[Plot, list[Axes]]:
    left, right, bottom, top = extent
    # A transect is given some breadth, at the same scale.
    wide, high = max(right - left, (top - bottom) / 5), max(top - bottom, (right - left) / 5)
    x_limits, y_limits = (left + right + np.array([-wide, wide])) / 2, (bottom + top + np.array([-high, high])) / 2
    columns, rows, width = _arrangement(len(titles), high / wide)
    height = width * high / wide
    font = float(np.clip(10 * width / max(0.1, *(text_width(title[:200], 10) for title in titles)) - 0.5, 7, 10))
    titles = [wrapped(title, width, font) for title in titles]
    above = 0.1 + max(label_size(title, font)[1] for title in titles) * any(titles)
    inner = np.array([columns * (width + _GAP), rows * (height + above)])
    # The coordinates stand at the lower left panel, and the scale's label beside the middle of all.
    across, up = wrapped(plane.names[0], width + 1.4, 9), wrapped(plane.names[1], max(height, 1.0), 9)
    label = wrapped(label, max(inner[1] - above, 1.2), 10, lines=4)
    digits_across, digits_up = (text_width(f"-{np.abs(limits).max():.0f}", 8) for limits in (x_limits, y_limits))
    beside = max(_LEFT, digits_up + 0.4) + up.count("\n") * line_height(9)
    below = _BELOW + footer + across.count("\n") * line_height(9)
    size = inner + np.array(
        [beside + _RIGHT + label.count("\n") * line_height(10), below + 0.1 + max(0, 0.6 - height / 2)]
    )
    figure = new_figure(size[0], size[1], constrained=False)

    def place(x: float, y: float, w: float, h: float, kind: type[Axes] = Axes) -> Axes:
        return figure.add_axes(kind(figure, (x / size[0], y / size[1], w / size[0], h / size[1])))

    frames = []
    for i, title in enumerate(titles):
        row, column = divmod(i, columns)
        # All panels cover the same ground, so one of them carries the coordinates.
        kind = Axes if (row, column) == (rows - 1, 0) else _BareAxes
        ax = place(beside + column * (width + _GAP), below + (rows - 1 - row) * (height + above), width, height, kind)
        ax.set_xlim(*x_limits)
        ax.set_ylim(*y_limits)
        ax.set_facecolor(face)
        ax.set_title(title, fontsize=font, pad=3, y=1)
        ax.spines[:].set_visible(False)
        if kind is Axes:
            steps = min(1.3 * width, width / (digits_across + 0.1)), 1.3 * height
            for axis, name, count in zip((ax.xaxis, ax.yaxis), (across, up), steps, strict=True):
                axis.set_major_locator(MaxNLocator(max(2, int(count)), min_n_ticks=min(2, max(1, int(count)))))
                axis.set_label_text(name, fontsize=9)
            ax.tick_params(labelsize=8, length=2)
            ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))
        frames.append(ax)

    length = min(inner[1] - above, 4.0)
    slot = place(beside + inner[0] + 0.08, below + (inner[1] - above - length) / 2, 0.16, length)
    bar = figure.colorbar(scale, cax=slot, extend=extend)
    bar.set_label(label, fontsize=10)
    bar.ax.tick_params(labelsize=9)
    if isinstance(scale.norm, LogNorm):
        log_ticks(bar)
    return figure, frames
