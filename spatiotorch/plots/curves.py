"""Figures of tables that analyses give: an index and other series, residuals and effects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import special

from spatiotorch.errors import InputError
from spatiotorch.plots.arguments import require_few_panels, require_table
from spatiotorch.plots.figure import MARGIN, finished, panels
from spatiotorch.plots.labels import add_legend, plain
from spatiotorch.plots.style import GREY, band, colour, positions_on
from spatiotorch.tables.columns import is_numeric
from spatiotorch.tables.display import common_note

MOST_PANELS = 60
_MARKERS = "osD^v"


def index_series(index: pd.DataFrame) -> Figure:
    """What `abundance_index` gave, with a panel for each species and region. Times with a note are marked."""
    keys = _keys(index, "estimate", ["lower", "upper"], "abundance_index")
    if "bias_corrected" in index:
        return _series(index, keys, "bias_corrected", "Index, bias-corrected")
    return _series(index, keys, "estimate", "Index")


def centre_series(centres: pd.DataFrame) -> Figure:
    """What `centre_of_gravity` gave, through time, with a panel for each coordinate, species and region."""
    keys = _keys(centres, "estimate", ["along", "lower", "upper"], "centre_of_gravity")
    return _series(centres, ["along", *(key for key in keys if key != "along")], "estimate", "Centre of gravity", False)


def area_series(areas: pd.DataFrame) -> Figure:
    """What `effective_area` gave, through time, with a panel for each species and region."""
    keys = _keys(areas, "estimate", ["lower", "upper"], "effective_area")
    return _series(areas, keys, "estimate", "Effective area")


def _series(table: pd.DataFrame, keys: list[str], value: str, label: str, from_zero: bool = True) -> Figure:
    table, common = common_note(table if "note" in table else table.assign(note=""))
    along = "time" if "time" in keys else keys[-1] if keys and keys != ["along"] else None
    groups = _split(table, [key for key in keys if key != along])
    size = (6.6, 3.5) if len(groups) == 1 else (3.7, 2.6)
    figure, axes = panels(len(groups), size=size)
    kinds, marked = [note for note in table["note"].unique() if note], {}
    for ax, (title, rows) in zip(axes, groups, strict=True):
        x = positions_on(ax.xaxis, rows[along] if along else pd.Series(["total"] * len(rows)), size[0] - MARGIN)
        y, lower, upper = (rows[name].to_numpy() for name in (value, "lower", "upper"))
        if along == "time":
            order = np.argsort(x)
            ax.plot(x[order], y[order], color=colour(0), linewidth=1, alpha=0.5)
        own = rows["note"].to_numpy()
        for i, note in enumerate(["", *kinds]):
            if (at := own == note).any():
                ax.vlines(x[at], lower[at], upper[at], color=colour(i), linewidth=1.3)
                face, marker = "white" if note else colour(0), _MARKERS[i % len(_MARKERS)]
                (marked[note],) = ax.plot(
                    x[at], y[at], marker, color=colour(i), mfc=face, ms=5, clip_on=False, zorder=3
                )
        if from_zero and np.isfinite(y).any() and not (np.fmin(y, lower) < 0).any():
            # One wild interval would flatten the series, so it runs off the top.
            top = min(np.nanmax(np.fmax(y, upper)), 4 * np.nanmax(y))
            ax.set_ylim(0, 1.05 * top if 0 < top < np.inf else None)
        ax.ticklabel_format(axis="y", scilimits=(-3, 6 if from_zero else 9), useMathText=True, useOffset=False)
        ax.set_title(plain(title), fontsize=10)
        ax.grid(axis="y", color="0.92")
    figure.supylabel(label, fontsize=10)
    add_legend(
        figure, [(note, marked[note]) for note in kinds] + [(common, Line2D([], [], linestyle=""))] * bool(common)
    )
    return finished(figure)


def residual_qq(residuals: pd.DataFrame) -> Figure:
    """What `residuals` gave, against normal quantiles, by species. Each point of a right model is in the band 95% of
    the time."""
    require_table(residuals, ["residual"], "residuals")
    groups = _split(residuals, ["species"] if "species" in residuals else [])
    figure, axes = panels(len(groups), size=(4.2, 4.0) if len(groups) == 1 else (2.8, 2.6))
    for ax, (title, rows) in zip(axes, groups, strict=True):
        values = np.sort(rows["residual"].dropna().to_numpy())
        n = len(values)
        ranks = np.arange(1, n + 1)
        expected = special.ndtri((ranks - 0.5) / max(n, 1))
        # The order statistics of uniform values have beta distributions. A few hundred of them draw the band.
        some = np.unique(np.searchsorted(expected, np.linspace(-6, 6, 400)).clip(0, n - 1)) if n else ranks
        ends = [special.ndtri(special.betaincinv(ranks[some], n + 1 - ranks[some], p)) for p in (0.025, 0.975)]
        band(ax, expected[some], expected[some], ends[0], ends[1], colour=GREY)
        ax.plot(expected, values, ".", color=colour(0), markersize=4, rasterized=True)
        ax.set_title(plain(title), fontsize=10)
    figure.supxlabel("Standard normal quantile", fontsize=10)
    figure.supylabel("Quantile residual", fontsize=10)
    return finished(figure)


def effect_curves(*effects: pd.DataFrame) -> Figure:
    """What `covariate_effects` gave: a panel for each covariate and species, and a curve for each level of `by`."""
    if not effects:
        raise InputError("Give at least one table from spatiotorch.covariate_effects.")
    shown = []
    for table in effects:
        first = next((name for name in getattr(table, "columns", ()) if str(name).startswith("link")), "link")
        covariate, *by = _keys(table, first, ["estimate", "lower", "upper"], "covariate_effects")
        species = _split(table, [name for name in by if name == "species"])
        shown += [(covariate, [name for name in by if name != "species"], *group) for group in species]
    require_few_panels(len(shown), MOST_PANELS)
    count = len({title for _, _, title, _ in shown})
    size = (5.0, 3.4) if len(shown) == 1 else (3.4, 2.6) if len(shown) <= 9 else (2.5, 2.0)
    figure, axes = panels(len(shown), columns=count if 1 < count <= 8 and len(effects) > 1 else None, size=size)
    # A level has one colour in all panels, and so one entry in the legend.
    levels = list(dict.fromkeys(level for _, by, _, rows in shown if by for level, _ in _split(rows, by)))
    colours = {level: colour(i) for i, level in enumerate(levels)}
    for ax, (covariate, by, title, rows) in zip(axes, shown, strict=True):
        placed = rows.assign(position_=positions_on(ax.xaxis, rows[covariate], size[0] - MARGIN, whole=False))
        _draw_effect(ax, placed, covariate, by, colours)
        ax.set_xlabel(plain(covariate), fontsize=10)
        ax.set_title(plain(title), fontsize=10)
    figure.supylabel("Prediction, others held", fontsize=10)
    names = ", ".join(dict.fromkeys(str(name) for _, by, _, _ in shown for name in by))
    add_legend(figure, [(level, Line2D([], [], color=shade)) for level, shade in colours.items()], names)
    return finished(figure)


def _draw_effect(ax: Axes, rows: pd.DataFrame, covariate: str, by: list[str], colours: dict[str, str]) -> None:
    curves = _split(rows, by)
    for i, (label, curve) in enumerate(curves):
        curve, shade = curve.sort_values("position_"), colours.get(label, colour(0))
        x, y, lower, upper = (curve[name].to_numpy() for name in ("position_", "estimate", "lower", "upper"))
        if is_numeric(rows[covariate]):
            band(ax, x, y, lower, upper, colour=shade)
        else:
            x = x + 0.6 * ((i + 0.5) / len(curves) - 0.5)
            ax.vlines(x, lower, upper, color=shade, linewidth=1.3)
            ax.plot(x, y, "o", color=shade, markersize=4)
    if (rows["lower"] >= 0).all() and rows["upper"].max() > 4 * rows["estimate"].max() > 0:
        ax.set_ylim(0, 4 * rows["estimate"].max())


def _keys(table: pd.DataFrame, first: str, others: Sequence[str], maker: str) -> list[str]:
    """The columns before the first result, which say what each row is."""
    require_table(table, [first, *others], maker)
    return list(table.columns[: list(table.columns).index(first)])


def _split(table: pd.DataFrame, keys: list[str]) -> list[tuple[str, pd.DataFrame]]:
    if not keys:
        return [("", table)]
    groups = [(", ".join(map(str, key)), rows) for key, rows in table.groupby(keys, sort=False, observed=True)]
    require_few_panels(len(groups), MOST_PANELS)
    return groups
