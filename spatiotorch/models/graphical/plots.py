"""Figures of path models: the graph, effects by lag or distance, and values over the axes."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text

from spatiotorch.errors import InputError
from spatiotorch.linalg.structure import Structure
from spatiotorch.linalg.unsymmetric import components
from spatiotorch.models.graphical.description import path_table
from spatiotorch.models.graphical.system import Source
from spatiotorch.plots.arguments import require_few_panels
from spatiotorch.plots.figure import MARGIN, finished, new_figure, panels
from spatiotorch.plots.labels import add_legend, label_size, plain, wrapped
from spatiotorch.plots.overlays import mark_maps
from spatiotorch.plots.plane import Plane
from spatiotorch.plots.style import GREY, band, colour, positions_on, whole_ticks
from spatiotorch.results.fit import Fit
from spatiotorch.tables import column

MOST_PANELS = 36
_STATISTICS = ("effect", "places", "estimate", "se", "lower", "upper")
# In inches, which are the units of the graph's axes.
_ACROSS, _DOWN = 3.3, 1.25
_BOX, _ARROW_LABEL = 1.45, 1.3

Node = tuple[str, str]


def plot_paths(source: Source, *, term: str | None = None) -> Figure:
    """Each arrow with its estimate and standard error. It is pale if its interval includes zero or is unknown."""
    table = path_table(source, term=term)
    if table.empty:
        raise InputError("This model has no arrows to draw.")
    ends = [((row.source, row.through), (row.target, "")) for row in table.itertuples()]
    points = _layout(ends, (table["heads"] == 1).tolist())
    corners = np.array(list(points.values()))
    margin = np.array([1.3, 1.2 if len(set(corners[:, 0])) > 2 else 0.6])
    low, high = corners.min(axis=0) - margin, corners.max(axis=0) + margin
    figure = new_figure(*(high - low), constrained=False)
    ax = figure.add_axes((0, 0, 1, 1))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()
    boxes = {}
    for (name, through), point in points.items():
        box = {"boxstyle": "round,pad=0.45", "facecolor": "0.94" if through else "white", "edgecolor": GREY}
        text = "\n".join(wrapped(part, _BOX, 10, 2 if through else 4) for part in (name, through) if part)
        # A box gets its size when it is drawn, which must be before the arrows that stop at its edge.
        written = ax.text(point[0], point[1], text, ha="center", va="center", fontsize=10, bbox=box, zorder=0)
        boxes[name, through] = written.get_bbox_patch()
    taken = list(ax.texts)
    has_errors = isinstance(source, Fit) and source.record.standard_errors
    for position, (row, (tail, head)) in enumerate(zip(table.itertuples(), ends, strict=True)):
        start, end = points[tail], points[head]
        parallel = sum({*pair} == {tail, head} for pair in ends[:position])
        bend = _bend(start, end, corners, parallel, (head, tail) in ends)
        unsure = has_errors and not (row.lower >= 0 or row.upper <= 0)
        shade = colour(int(row.estimate < 0))
        arrow = FancyArrowPatch(
            tuple(start),
            tuple(end),
            arrowstyle="-|>" if row.heads == 1 else "<|-|>",
            connectionstyle=f"arc3,rad={bend}",
            patchA=boxes[tail],
            patchB=boxes[head],
            mutation_scale=16,
            linewidth=1.6,
            linestyle="-" if row.heads == 1 else ":",
            color=shade,
            alpha=0.4 if unsure else 1,
        )
        ax.add_patch(arrow)
        value = f"{'r = ' * (row.heads == 2)}{row.estimate:.3g}" + (f" ± {row.se:.2g}" if row.se > 0 else "")
        value = value if np.isfinite(row.estimate) else ""
        label = value if "->" in row.name or row.heads == 2 else f"{wrapped(row.name, _ARROW_LABEL, 8.5, 2)}\n{value}"
        backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
        written = ax.text(0, 0, label, ha="center", va="center", fontsize=8.5, color=shade, bbox=backing)
        written.set_position(_label_place(start, end, bend, _half_size(written), taken))
        taken.append(written)
    return finished(figure)


def plot_path_effects(effects: pd.DataFrame, *, along: str | None = None) -> Figure:
    """Total effects from `path_effects` with intervals, against a lag or distance; circles are direct.

    With another lag or distance, its first six values get a line each.
    """
    keys = [str(name) for name in effects if name not in _STATISTICS]
    steps = [name for name in keys if name == "distance" or name.split("_")[0] == "lag"]
    if effects.empty or "effect" not in effects or not steps or along not in (None, *steps):
        raise InputError(f"Give a table from path_effects, and as `along` one of its lags or distances: {steps}.")
    along = along or steps[-1]
    lines = [name for name in steps if name != along][:1]
    groups = _groups(effects, [name for name in keys if name not in (along, *lines)])
    figure, axes = panels(len(groups), size=(5.2, 3.4) if len(groups) == 1 else (3.4, 2.6), share_x=True)
    key: dict[str, Line2D] = {}
    for ax, (title, rows) in zip(axes, groups.items(), strict=True):
        for i, (label, own) in enumerate(list(_groups(rows, lines).items())[:6]):
            total, direct = (own[own["effect"] == effect] for effect in ("total", "direct"))
            key.setdefault(label or "total", _curve(ax, total, total[along], colour(i)))
            ax.plot(total[along], total["estimate"], ".", color=colour(i), markersize=4)
            # The direct effects of diffusion are many times the totals, which they would flatten.
            direct = direct[(direct["estimate"] != 0) & ("distance" not in steps)]
            ax.plot(direct[along], direct["estimate"], "o", color=colour(i), markerfacecolor="none", markersize=7)
        ax.axhline(0, color=GREY, linewidth=0.6)
        ax.set(title=plain(title), xlabel=plain(_step_name(along)), ylabel="Total effect")
        if along != "distance":
            whole_ticks(ax.xaxis)
    if "distance" not in steps:
        key["direct"] = Line2D([], [], linestyle="", marker="o", color=GREY, markerfacecolor="none")
    add_legend(figure, list(key.items()))
    return finished(figure)


def plot_curves(table: pd.DataFrame, x: str, *, by: Sequence[str] = (), label: str = "Estimate") -> Figure:
    """`estimate` and its interval against `x`, with a line for each group: for displacement or imputed series."""
    figure, (ax,) = panels(1, size=(5.6, 3.4))
    groups, key = _groups(table.assign(position_=positions_on(ax.xaxis, column(table, x), 5.6 - MARGIN)), by), []
    for i, (name, rows) in enumerate(groups.items()):
        if column(rows, x).duplicated().any():
            raise InputError(f"There are several rows for one '{x}'. Name the other columns in `by`, or choose rows.")
        rows = rows.sort_values("position_")
        key.append((name, _curve(ax, rows, rows["position_"], colour(i))))
    ax.set(xlabel=plain(x), ylabel=plain(label))
    if len(groups) > 1:
        add_legend(figure, key)
    return finished(figure)


def plot_surface(
    table: pd.DataFrame, x: str, y: str, *, by: Sequence[str] = (), label: str = "Estimate", is_map: bool = False
) -> Figure:
    """`estimate` over two axes, such as year and age or a grid's coordinates, with a panel for each group."""
    groups, values = _groups(table, by), column(table, "estimate")
    signed = values.min() < -0.01 * values.max()
    norm = Normalize(-values.abs().max(), values.abs().max()) if signed else Normalize(values.min(), values.max())
    size = (6.2, 3.8) if len(groups) == 1 else (2.9, 2.6)
    figure, axes = panels(len(groups), size=size, share_x=True, share_y=True)
    for ax, (title, rows) in zip(axes, groups.items(), strict=True):
        cells = pd.DataFrame({"x": column(rows, x), "y": column(rows, y), "value": rows["estimate"]})
        if cells.duplicated(["x", "y"]).any():
            raise InputError(f"There are several rows for one '{x}' and '{y}'. Name the other columns in `by`.")
        image = cells.pivot(index="y", columns="x", values="value")
        across = positions_on(ax.xaxis, image.columns.to_series(), size[0] - 1.5 * MARGIN)
        up = positions_on(ax.yaxis, image.index.to_series(), size[1] - MARGIN)
        mesh = ax.pcolormesh(across, up, image, norm=norm, cmap="RdBu_r" if signed else "viridis")
        ax.set(title=plain(title), xlabel=plain(x), ylabel=plain(y))
        ax.set_aspect("equal" if is_map else "auto")
    if is_map:
        mark_maps(figure, axes, Plane((x, y)))
    figure.colorbar(mesh, ax=axes, label=plain(label), shrink=1 if len(groups) < 4 else 0.6)
    return finished(figure)


def _curve(ax: Axes, rows: pd.DataFrame, x: pd.Series, shade: str) -> Line2D:
    estimate = column(rows, "estimate")
    lower, upper = rows.get("lower", estimate), rows.get("upper", estimate)
    return band(ax, x, estimate, lower, upper, colour=shade)


def _groups(table: pd.DataFrame, by: Sequence[str]) -> dict[str, pd.DataFrame]:
    names = [str(column(table, name).name) for name in ([by] if isinstance(by, str) else by)]
    if table.empty:
        raise InputError("There is nothing to draw: the table has no rows.")
    groups = {}
    for values, rows in table.groupby(names, sort=False, observed=True) if names else [((), table)]:
        parts = dict(zip(names, values, strict=True))
        pair = [f"{parts.pop('source')} → {parts.pop('target')}"] if {"source", "target"} <= parts.keys() else []
        shown = [f"{_step_name(name)} {v:g}" if isinstance(v, Real) else str(v) for name, v in parts.items()]
        groups[", ".join(pair + shown)] = rows
    require_few_panels(len(groups), MOST_PANELS)
    return groups


def _step_name(name: str) -> str:
    """The column lag_survey_year is the "lag in survey_year"."""
    return name.replace("_", " in ", 1) if name.startswith("lag_") else name


def _layout(ends: list[tuple[Node, Node]], directed: list[bool]) -> dict[Node, np.ndarray]:
    """Causes to the left of their effects, with the members of a feedback loop one above another."""
    nodes = list(dict.fromkeys(node for pair in ends for node in pair))
    edges = np.array([[nodes.index(node) for node in pair] for pair in ends])[directed]
    block = components(Structure(len(nodes), *edges.T))
    # Earlier and neighbouring values stand in a column of their own.
    lagged = np.array([bool(through) for _, through in nodes])
    depth = np.where(lagged, 0, 1)
    for _ in nodes:
        for source, target in edges[block[edges[:, 0]] != block[edges[:, 1]]]:
            depth[block == block[target]] = max(depth[target], depth[source] + 1)
    names = list(dict.fromkeys(name for name, _ in nodes))
    points = {}
    for level in np.unique(depth):
        members = sorted((nodes[i] for i in np.flatnonzero(depth == level)), key=lambda node: names.index(node[0]))
        for row, node in enumerate(members):
            points[node] = np.array([_ACROSS * level, _DOWN * ((len(members) - 1) / 2 - row)])
    return points


def _bend(start: np.ndarray, end: np.ndarray, boxes: np.ndarray, parallel: int, opposed: bool) -> float:
    """Enough curve to clear the boxes on the way, and other arrows between the same two."""
    length = float(np.linalg.norm(end - start)) or 1.0
    share = (boxes - start) @ (end - start) / length**2
    offsets = np.abs(boxes - start - share[:, None] * (end - start))
    blocked = ((share > 0.05) & (share < 0.95) & (offsets < (0.7, 0.35)).all(axis=1)).any()
    clearance = 1.6 if start[0] == end[0] else 1.0
    if opposed:
        return clearance * (1.3 if blocked else 0.7) / length
    if start[0] == end[0]:
        return clearance * (0.7 + 0.5 * blocked + 0.7 * parallel) / length
    # An arrow that passes a column goes round the outside, where it crosses fewest others.
    passed = boxes[(boxes[:, 0] - start[0]) * (boxes[:, 0] - end[0]) < 0]
    middle = (start[1] + end[1]) / 2
    side = 1 if middle > 0 else -1
    reach = max(0, (side * passed[:, 1]).max() + 0.65 - side * middle) if len(passed) else 0
    return -side * np.sign(end[0] - start[0]) * (2 * reach + 0.9 * parallel) / length


def _half_size(text: Text) -> np.ndarray:
    return np.array(label_size(text.get_text(), float(text.get_fontsize()))) / 2


def _label_place(
    start: np.ndarray, end: np.ndarray, bend: float, half: np.ndarray, taken: list[Text]
) -> tuple[float, float]:
    """The point on the arrow, or else beside it, nearest its middle at which a label hides no name and no other."""
    across = end - start
    control = (start + end) / 2 + bend * np.array([across[1], -across[0]])
    shares = sorted(np.linspace(0.15, 0.85, 15), key=lambda t: abs(t - 0.5))
    on_arrow = np.array([(1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end for t in shares])
    options = np.concatenate([on_arrow + np.array([0, shift]) for shift in (0, 0.15, -0.15, 0.3, -0.3, 0.45, -0.45)])
    centres, reach = np.array([text.get_position() for text in taken]), np.array([_half_size(text) for text in taken])
    clear = (np.abs(options[:, None] - centres) / (reach + half + 0.05)).max(axis=2).min(axis=1)
    x, y = options[clear.clip(max=1).argmax()]
    return x, y
