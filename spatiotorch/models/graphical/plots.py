"""Figures of path models: the graph, effects by lag or distance, and values over the axes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from matplotlib.ticker import MaxNLocator

from spatiotorch.errors import InputError
from spatiotorch.linalg.structure import Structure
from spatiotorch.linalg.unsymmetric import components
from spatiotorch.models.graphical.description import path_table
from spatiotorch.models.graphical.system import Source
from spatiotorch.plots.arguments import require_few_panels
from spatiotorch.plots.style import GREY, band, colour, new_figure, panels, plain, whole_ticks
from spatiotorch.results.fit import Fit
from spatiotorch.tables import column

MOST_PANELS = 36
_STATISTICS = ("effect", "places", "estimate", "se", "lower", "upper")
# In inches, which are the units of the graph's axes.
_ACROSS, _DOWN = 3.3, 1.25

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
        text = "\n".join(plain(part) for part in (name, through) if part)
        # A box gets its size when it is drawn, which must be before the arrows that stop at its edge.
        written = ax.text(point[0], point[1], text, ha="center", va="center", fontsize=10, bbox=box, zorder=0)
        boxes[name, through] = written.get_bbox_patch()
    taken: list[np.ndarray] = []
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
        label = value if "->" in row.name or row.heads == 2 else f"{plain(row.name)}\n{value}"
        taken.append(place := _label_place(start, end, bend, taken))
        backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
        ax.text(place[0], place[1], label, ha="center", va="center", fontsize=8.5, color=shade, bbox=backing)
    return figure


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
    for ax, (title, rows) in zip(axes, groups.items(), strict=True):
        for i, (label, own) in enumerate(list(_groups(rows, lines).items())[:6]):
            total, direct = (own[own["effect"] == effect] for effect in ("total", "direct"))
            _curve(ax, total, along, colour(i), label or "total")
            ax.plot(total[along], total["estimate"], ".", color=colour(i), markersize=4)
            # The direct effects of diffusion are many times the totals, which they would flatten.
            direct = direct[(direct["estimate"] != 0) & ("distance" not in steps)]
            ax.plot(direct[along], direct["estimate"], "o", color=colour(i), markerfacecolor="none", markersize=7)
        ax.axhline(0, color=GREY, linewidth=0.6)
        ax.set(title=plain(title), xlabel=plain(along.replace("_", " in ")), ylabel="Total effect")
        if along != "distance":
            whole_ticks(ax)
    if "distance" not in steps:
        axes[0].plot([], [], "o", color=GREY, markerfacecolor="none", label="direct")
    axes[0].legend(fontsize=8, frameon=False)
    return figure


def plot_curves(table: pd.DataFrame, x: str, *, by: Sequence[str] = (), label: str = "Estimate") -> Figure:
    """`estimate` and its interval against `x`, with a line for each group: for displacement or imputed series."""
    groups = _groups(table, by)
    figure, (ax,) = panels(1, size=(5.6, 3.4))
    for i, (name, rows) in enumerate(groups.items()):
        if column(rows, x).duplicated().any():
            raise InputError(f"There are several rows for one '{x}'. Name the other columns in `by`, or choose rows.")
        _curve(ax, rows.sort_values(str(column(rows, x).name)), x, colour(i), name or None)
    ax.set(xlabel=plain(x), ylabel=plain(label))
    if column(table, x).dtype.kind == "i":
        whole_ticks(ax)
    if len(groups) > 1:
        ax.legend(fontsize=9, frameon=False)
    return figure


def plot_surface(table: pd.DataFrame, x: str, y: str, *, by: Sequence[str] = (), label: str = "Estimate") -> Figure:
    """`estimate` over two axes, such as year and age or a grid's coordinates, with a panel for each group."""
    groups, values = _groups(table, by), column(table, "estimate")
    signed = values.min() < -0.01 * values.max()
    norm = Normalize(-values.abs().max(), values.abs().max()) if signed else Normalize(values.min(), values.max())
    figure, axes = panels(len(groups), size=(6.2, 3.8) if len(groups) == 1 else (2.9, 2.6), share_x=True, share_y=True)
    for ax, (title, rows) in zip(axes, groups.items(), strict=True):
        cells = pd.DataFrame({"x": column(rows, x), "y": column(rows, y), "value": rows["estimate"]})
        if cells.duplicated(["x", "y"]).any():
            raise InputError(f"There are several rows for one '{x}' and '{y}'. Name the other columns in `by`.")
        image = cells.pivot(index="y", columns="x", values="value")
        mesh = ax.pcolormesh(image.columns, image.index, image, norm=norm, cmap="RdBu_r" if signed else "viridis")
        ax.set(title=plain(title), xlabel=plain(x), ylabel=plain(y))
        for axis, name in ((ax.xaxis, "x"), (ax.yaxis, "y")):
            axis.set_major_locator(MaxNLocator("auto", integer=cells[name].dtype.kind == "i", steps=[1, 2, 5, 10]))
    figure.colorbar(mesh, ax=axes, label=plain(label), shrink=1 if len(groups) < 4 else 0.6)
    return figure


def _curve(ax: Axes, rows: pd.DataFrame, x: str, shade: str, label: str | None) -> None:
    estimate = column(rows, "estimate")
    lower, upper = rows.get("lower", estimate), rows.get("upper", estimate)
    band(ax, column(rows, x), estimate, lower, upper, colour=shade, label=label)


def _groups(table: pd.DataFrame, by: Sequence[str]) -> dict[str, pd.DataFrame]:
    names = [str(column(table, name).name) for name in ([by] if isinstance(by, str) else by)]
    if table.empty:
        raise InputError("There is nothing to draw: the table has no rows.")
    groups = {}
    for values, rows in table.groupby(names, sort=False, observed=True) if names else [((), table)]:
        parts = dict(zip(names, values, strict=True))
        pair = [f"{parts.pop('source')} → {parts.pop('target')}"] if {"source", "target"} <= parts.keys() else []
        shown = [v if isinstance(v, str) else f"{name.replace('_', ' in ')} {v:g}" for name, v in parts.items()]
        groups[", ".join(pair + shown)] = rows
    require_few_panels(len(groups), MOST_PANELS)
    return groups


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


def _label_place(start: np.ndarray, end: np.ndarray, bend: float, taken: list[np.ndarray]) -> np.ndarray:
    """The point of the arrow nearest its middle at which a label hides no other."""
    across = end - start
    control = (start + end) / 2 + bend * np.array([across[1], -across[0]])
    options = [(1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end for t in (0.5, 0.38, 0.62, 0.3, 0.7)]
    return max(options, key=lambda point: min([1.0, *((np.abs(point - other) / (1.0, 0.34)).max() for other in taken)]))
