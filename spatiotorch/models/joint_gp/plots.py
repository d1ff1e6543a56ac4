"""Figures of joint Gaussian-process models, after Figures 3 to 6 of Vanhatalo, Hartmann and Veneranta (2020)."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.errors import InputError
from spatiotorch.models.joint_gp.counts import predict_counts
from spatiotorch.plots.arguments import require_few_panels, require_table
from spatiotorch.plots.figure import MARGIN, finished, panels
from spatiotorch.plots.labels import add_legend, level_ticks, plain
from spatiotorch.plots.maps import cell_maps
from spatiotorch.plots.plane import Plane
from spatiotorch.plots.style import GREY, band, colour, whole_ticks
from spatiotorch.results.fit import Fit
from spatiotorch.results.intervals import normal_quantile
from spatiotorch.tables import Levels, has_column, numeric_column

MOST_PANELS = 120
# Correlations are written in their cells for up to this many species, and their intervals for fewer.
_MOST_WRITTEN, _MOST_INTERVALS = 10, 5
# A term with an effect of each site has too many levels to name.
_MOST_NAMED = 20


def plot_response_curves(curves: pd.DataFrame | Mapping[str, pd.DataFrame]) -> Figure:
    """What `response_curves` gave, with species in rows and terms in columns; several models by name are overlaid."""
    tables = dict(curves) if isinstance(curves, Mapping) else {"": curves}
    for table in list(tables.values()) or [None]:
        require_table(table, ["term", "covariate", "species", "value", "category", "lower"], "joint_gp.response_curves")
    every = pd.concat(tables.values())
    terms, species = (every[name].unique().tolist() for name in ("term", "species"))
    require_few_panels(len(terms) * len(species), MOST_PANELS)
    size = (2.0, 1.5) if len(terms) * len(species) > 12 else (3.2, 2.3)
    figure, axes = panels(len(terms) * len(species), columns=len(terms), size=size)
    for position, ax in enumerate(axes):
        row, place = divmod(position, len(terms))
        of_term = every[every["term"] == terms[place]]
        categories = [name for name in of_term["category"].fillna("").unique() if name != ""]
        if (of_term["species"] == species[row]).any():
            ax.axhline(0, color="0.85", linewidth=0.8)
        else:
            ax.text(0.5, 0.5, "not in the model", transform=ax.transAxes, ha="center", color=GREY, fontsize=9)
        for i, table in enumerate(tables.values()):
            rows = table[(table["term"] == terms[place]) & (table["species"] == species[row])]
            _draw_response(ax, rows, categories, colour(i), 0.5 * ((i + 0.5) / len(tables) - 0.5))
        if row:
            ax.sharex(axes[place])
        if place:
            ax.sharey(axes[position - place])
        else:
            ax.set_ylabel(plain(species[row]), fontsize=10)
        is_last = row == len(species) - 1
        ax.tick_params(labelbottom=is_last, labelleft=not place, labelsize=8)
        if is_last:
            ax.set_xlabel(plain(of_term["covariate"].iloc[0]), fontsize=10)
            ax.locator_params(axis="x", nbins=4)
            if len(categories) > _MOST_NAMED:
                ax.set_xticks([])
            elif categories:
                level_ticks(ax.xaxis, categories, size[0] - MARGIN, 8)
    figure.supylabel("Response, on the scale of the link", fontsize=10)
    _name_models(figure, tables)
    return finished(figure)


def plot_correlations(correlations: pd.DataFrame) -> Figure:
    """What `correlations` gave, as a matrix for each term. A correlation whose interval leaves out zero is bold."""
    require_table(correlations, ["term", "species", "other", "estimate", "lower", "upper"], "joint_gp.correlations")
    groups = list(correlations.groupby("term", sort=False))
    require_few_panels(len(groups), MOST_PANELS)
    most = max(len({*rows["species"], *rows["other"]}) for _, rows in groups)
    # In inches: a cell has room for what is written in it.
    side = float(np.clip((most - 1) * (1.05 if most <= _MOST_INTERVALS else 0.5), 1.6, 4.5 if most <= 25 else 9))
    size = (side + MARGIN + 0.8 / min(len(groups), 2), side + MARGIN)
    figure, axes = panels(len(groups), columns=min(len(groups), 3 if side < 2.5 else 2), size=size)
    for ax, (term, rows) in zip(axes, groups, strict=True):
        names = list(dict.fromkeys([*rows["species"], *rows["other"]]))
        matrix = np.full((len(names) - 1, len(names) - 1), np.nan)
        for row in rows.itertuples():
            i, j = names.index(row.other) - 1, names.index(row.species)
            matrix[i, j] = row.estimate
            if most <= _MOST_WRITTEN:
                text, roomy = f"{row.estimate:z.2f}", most <= _MOST_INTERVALS
                text += f"\n{row.lower:.2f} to {row.upper:.2f}" if roomy and np.isfinite(row.lower) else ""
                weight = "bold" if row.lower * row.upper > 0 else "normal"
                shade = "white" if abs(row.estimate) > 0.6 else "black"
                ax.text(j, i, text, ha="center", va="center", fontsize=8, weight=weight, color=shade)
        image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
        level_ticks(ax.xaxis, names[:-1], side)
        level_ticks(ax.yaxis, names[1:], side)
        ax.spines[:].set_visible(False)
        ax.tick_params(length=0)
        ax.set_title(plain(term), fontsize=10)
    figure.colorbar(image, ax=axes, shrink=0.6, label="Correlation")
    return finished(figure)


def plot_series(fits: Fit | Mapping[str, Fit], table: pd.DataFrame | None = None, *, along: str) -> Figure:
    """For each species, the predictor with its 95% interval and the expected count along a column such as the year.

    `table` has the rows to predict, by default the observations. Its counts are drawn as open circles where the first
    fit did not see them.
    """
    named = _named(fits)
    first = next(iter(named.values()))
    rows, species = first.table if table is None else table, _species(first)
    if not isinstance(rows, pd.DataFrame) or not has_column(rows, species.name):
        raise InputError(f"The table must be a long one, with the column '{species.name}'.")
    require_few_panels(2 * len(species), MOST_PANELS)
    figure, axes = panels(2 * len(species), columns=2, size=(4.6, 2.4), share_x=True)
    x, codes, reach = numeric_column(rows, along), species.codes(rows), normal_quantile(0.95)
    predicted = [predict_counts(fit, rows) for fit in named.values()]
    seen_x, seen_y = numeric_column(first.table, along), first.model.response(first.table)
    has_counts = all(has_column(rows, name) for name in first.model.response.columns)
    for code, label in enumerate(species.labels):
        left, right = axes[2 * code : 2 * code + 2]
        own = np.flatnonzero(codes == code)
        own, seen = own[np.argsort(x[own])], species.codes(first.table) == code
        for i, values in enumerate(predicted):
            link, se, mean = (values[name].to_numpy()[own] for name in ("link", "link_se", "mean"))
            band(left, x[own], link, link - reach * se, link + reach * se, colour=colour(i))
            right.plot(x[own], mean, color=colour(i), linewidth=1.4)
        right.plot(seen_x[seen], seen_y[seen], ".", color="black", markersize=4)
        if has_counts and len(unseen := own[~np.isin(x[own], seen_x[seen])]):
            counts = first.model.response(rows.iloc[unseen], allow_missing=True)
            right.plot(x[unseen], counts, "o", color=GREY, mfc="none", markersize=4)
        left.set_ylabel(f"{plain(label)}: predictor", fontsize=10)
        right.set_ylabel("Count", fontsize=10)
        if (x == x.round()).all():
            whole_ticks(left.xaxis)
    figure.supxlabel(plain(along), fontsize=10)
    _name_models(figure, named)
    return finished(figure)


def plot_counts(
    fits: Fit | Mapping[str, Fit], grid: pd.DataFrame, *, species: object, coordinates: Sequence[str] = ("x", "y")
) -> Figure:
    """One species' median and expected count on a grid that has the covariates and an effort, for each fit."""
    if not isinstance(grid, pd.DataFrame) or isinstance(coordinates, str) or len(coordinates) != 2:
        raise InputError("Give the grid as a data frame, and `coordinates` as its two columns.")
    points, cells = np.column_stack([numeric_column(grid, name) for name in coordinates]), {}
    for name, fit in _named(fits).items():
        levels = _species(fit)
        if has_column(grid, levels.name):
            raise InputError(f"The grid must have one row for each cell, and no column '{levels.name}'.")
        rows = grid.assign(**{levels.name: species})
        link = fit.posterior.predictors(rows, uncertainty="none")[0][:, 0]
        median, prefix = fit.model.likelihood.mean(link, **fit.model.extras(rows)), f"{name}: " if name else ""
        cells[f"{prefix}at the median"] = points, median.detach().cpu().numpy()
        cells[f"{prefix}expected"] = points, predict_counts(fit, rows)["mean"].to_numpy()
    is_positive = all((values > 0).all() for _, values in cells.values())
    return cell_maps(cells, label=f"Count of {species}", plane=Plane(tuple(coordinates)), log=is_positive)


def _draw_response(ax: Axes, rows: pd.DataFrame, categories: list[str], shade: str, shift: float) -> None:
    if not categories:
        band(ax, rows["value"], rows["estimate"], rows["lower"], rows["upper"], colour=shade)
        return
    x = pd.Index(categories).get_indexer(rows["category"]) + shift
    ax.vlines(x, rows["lower"], rows["upper"], color=shade, linewidth=1.2)
    ax.plot(x, rows["estimate"], "o", color=shade, markersize=3)


def _name_models(figure: Figure, names: Iterable[str]) -> None:
    add_legend(figure, [(name, Line2D([], [], color=colour(i))) for i, name in enumerate(names) if name])


def _named(fits: Fit | Mapping[str, Fit]) -> dict[str, Fit]:
    named = dict(fits) if isinstance(fits, Mapping) else {"": fits}
    if not named:
        raise InputError("Give a fit, or at least one fit by name.")
    for fit in named.values():
        require_fit(fit)
    return named


def _species(fit: Fit) -> Levels:
    if fit.model.species is None:
        raise InputError("This figure is for a model of several species. Give LatentModel its `species` column.")
    return Levels(fit.table, fit.model.species)
