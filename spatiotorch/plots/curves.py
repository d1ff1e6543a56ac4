"""Figures of tables that analyses give: an index, residuals and effects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from spatiotorch.errors import InputError
from spatiotorch.plots.arguments import require_few_panels, require_table
from spatiotorch.plots.style import GREY, band, colour, legend_label, panels, plain, whole_ticks
from spatiotorch.tables.columns import is_numeric

MOST_PANELS = 60
_MARKERS = "osD^v"


def index_series(index: pd.DataFrame) -> Figure:
    """What `abundance_index` gave, with a panel for each species and region. Times with a note are marked."""
    keys = _keys(index, "estimate", ["lower", "upper"], "abundance_index")
    index = index.assign(note=index["note"].fillna("") if "note" in index else "")
    along = "time" if "time" in keys else keys[-1] if keys else None
    groups = _split(index, [key for key in keys if key != along])
    figure, axes = panels(len(groups), size=(6.6, 3.5) if len(groups) == 1 else (3.7, 2.6))
    value = "bias_corrected" if "bias_corrected" in index else "estimate"
    kinds, marked = [note for note in index["note"].unique() if note], {}
    for ax, (title, rows) in zip(axes, groups, strict=True):
        x = _along(ax, rows[along] if along else pd.Series(["total"] * len(rows)))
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
        if not (np.fmin(y, lower) < 0).any():
            # One wild interval would flatten the series, so it runs off the top.
            top = min(np.nanmax(np.fmax(y, upper)), 4 * np.nanmax(y))
            ax.set_ylim(0, 1.05 * top if 0 < top < np.inf else None)
        ax.ticklabel_format(axis="y", scilimits=(-3, 6), useMathText=True)
        ax.set_title(plain(title), fontsize=10)
        ax.grid(axis="y", color="0.92")
    figure.supylabel("Index, bias-corrected" if value == "bias_corrected" else "Index", fontsize=10)
    if kinds:
        labels = [plain(note) for note in kinds]
        figure.legend(
            [marked[n] for n in kinds], labels, loc="outside lower center", ncols=3, frameon=False, fontsize=9
        )
    return figure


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
    return figure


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
    figure, axes = panels(
        len(shown),
        columns=count if 1 < count <= 8 and len(effects) > 1 else None,
        size=(5.0, 3.4) if len(shown) == 1 else (3.4, 2.6) if len(shown) <= 9 else (2.5, 2.0),
    )
    for ax, (covariate, by, title, rows) in zip(axes, shown, strict=True):
        _draw_effect(ax, rows, covariate, by)
        ax.set_xlabel(plain(covariate), fontsize=10)
        ax.set_title(plain(title), fontsize=10)
    figure.supylabel("Prediction, others held", fontsize=10)
    return figure


def _draw_effect(ax: Axes, rows: pd.DataFrame, covariate: str, by: list[str]) -> None:
    curves = _split(rows.assign(position_=_along(ax, rows[covariate], whole=False)), by)
    for i, (label, curve) in enumerate(curves):
        curve = curve.sort_values("position_")
        x, y, lower, upper = (curve[name].to_numpy() for name in ("position_", "estimate", "lower", "upper"))
        if is_numeric(rows[covariate]):
            band(ax, x, y, lower, upper, colour=colour(i), label=label or None)
        else:
            x = x + 0.6 * ((i + 0.5) / len(curves) - 0.5)
            ax.vlines(x, lower, upper, color=colour(i), linewidth=1.3)
            ax.plot(x, y, "o", color=colour(i), markersize=4, label=legend_label(label or None))
    if (rows["lower"] >= 0).all() and rows["upper"].max() > 4 * rows["estimate"].max() > 0:
        ax.set_ylim(0, 4 * rows["estimate"].max())
    if by:
        ax.legend(title=plain(", ".join(by)), fontsize=8, title_fontsize=8, frameon=False, ncols=1 + len(curves) // 7)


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


def _along(ax: Axes, cells: pd.Series, whole: bool = True) -> np.ndarray:
    """Positions along x: numbers as they are, and levels one after another under their labels."""
    if is_numeric(cells):
        x = cells.to_numpy(dtype=float)
        if whole and (x == x.round()).all():
            whole_ticks(ax)
        return x
    codes, levels = pd.factorize(cells)
    ticks = np.arange(0, len(levels), 1 + len(levels) // 14)
    labels = [plain(levels[i]) for i in ticks]
    crowded = sum(map(len, labels)) > 24
    ax.set_xticks(ticks, labels, rotation=45 * crowded, ha="right" if crowded else "center", rotation_mode="anchor")
    ax.set_xlim(-0.6, len(levels) - 0.4)
    return codes.astype(float)
