"""The four panels of Figure 5 of Barnett, Ward and Anderson (2021)."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spatiotorch.errors import InputError
from spatiotorch.models.local_trends.summary import WHOLE, TrendSummary, summarise_trends
from spatiotorch.plots.figure import finished, new_figure
from spatiotorch.plots.labels import add_legend, plain, wrapped
from spatiotorch.plots.maps import draw_map
from spatiotorch.plots.overlays import mark_maps
from spatiotorch.plots.plane import Plane
from spatiotorch.plots.rasters import cell_raster
from spatiotorch.plots.style import band, colour, log_ticks, whole_ticks
from spatiotorch.results.fit import Fit


def plot_trends(source: Fit | TrendSummary, grid: pd.DataFrame | None = None, **options: Any) -> Figure:
    """Maps of the local trend, its clusters and the mean density, and the centres of gravity through time.

    Give a fit, a grid and any arguments of `summarise_trends`, or else what `summarise_trends` returned.
    """
    if isinstance(source, TrendSummary) != (grid is None) or (grid is None and options):
        raise InputError("Give a fit with a grid and its options, or a summary alone.")
    summary = source if isinstance(source, TrendSummary) else summarise_trends(source, grid, **options)
    cells, mesh = summary.cells, summary.mesh
    raster = cell_raster(mesh.points(cells))
    left, right, bottom, top = raster.extent
    aspect = float(np.clip((top - bottom) / (right - left), 0.3, 2.6))
    if aspect > 1.3:
        figure = new_figure(16.5 / aspect + 5, 6.8)
        axes = list(figure.subplots(1, 4, width_ratios=[1, 1, 1, 0.65 * aspect]))
    else:
        figure = new_figure(10, 8.6 * aspect + 2.6)
        axes = list(figure.subplots(2, 2).ravel())

    layers = [
        ("Local trend", "estimate", f"Change in the predictor per {summary.time}", _trend_scale(cells["estimate"])),
        ("Clusters", "cluster", f"Cluster of {summary.along} and trend", _cluster_scale(len(summary.clusters))),
        ("Mean density", "mean_density", "Mean over all times", _density_scale(cells["mean_density"])),
    ]
    for i, (ax, (title, name, label, scale)) in enumerate(zip(axes, layers, strict=False)):
        if name == "cluster" and cells[name].isna().all():
            ax.set_axis_off()
            ax.set_title("No clusters", fontsize=11)
            ax.text(0.5, 0.5, wrapped(cells["note"].iloc[0], 1.8, 9), ha="center", fontsize=9, transform=ax.transAxes)
            continue
        image = raster.image(cells[name].to_numpy(dtype=float)).clip(*scale.get_clim())
        draw_map(ax, raster.extent, image, scale, mesh, first=i == 0 or aspect <= 1.3)
        ax.set_facecolor("0.88" if i == 0 else "0.96")
        ax.set_title(title, fontsize=11)
        _draw_breaks(ax, summary)
        bar = figure.colorbar(scale, ax=ax, location="bottom" if aspect > 1.3 else "right", shrink=0.9, pad=0.02)
        bar.set_label(wrapped(label, 5.5 / aspect, 8) if aspect > 1.3 else plain(label), fontsize=8)
        bar.ax.tick_params(labelsize=8)
        if name == "cluster":
            bar.set_ticks(summary.clusters["cluster"].tolist())
            bar.minorticks_off()
        elif name == "mean_density":
            log_ticks(bar)
    mark_maps(figure, [ax for ax in axes[:3] if ax.axison], Plane.of(mesh))
    if len(regions := _draw_centres(axes[3], summary)) > 1:
        add_legend(figure, regions, "Centre of gravity by region (share of the population)")
    return finished(figure)


def _trend_scale(trend: pd.Series) -> ScalarMappable:
    limit = float(trend.abs().max()) or 1.0
    return ScalarMappable(Normalize(-limit, limit), "RdBu_r")


def _cluster_scale(count: int) -> ScalarMappable:
    colours = [colormaps["tab10" if count <= 10 else "tab20"](i % 20) for i in range(count)]
    return ScalarMappable(BoundaryNorm(np.arange(count + 1) + 0.5, count), ListedColormap(colours))


def _density_scale(density: pd.Series) -> ScalarMappable:
    high = float(density.max()) or 1.0
    # Places that are all but empty must not use up the colours.
    return ScalarMappable(LogNorm(float(np.clip(density.min(), high / 1e4, high / 1.1)), high), "viridis")


def _draw_breaks(ax: Axes, summary: TrendSummary) -> None:
    if summary.mesh.crs is None and summary.along in summary.mesh.coordinates:
        draw = ax.axvline if summary.along == summary.mesh.coordinates[0] else ax.axhline
        for value in summary.breaks:
            draw(value, color="black", linewidth=0.8)


def _draw_centres(ax: Axes, summary: TrendSummary) -> list[tuple[object, Line2D]]:
    """Gives the entries of the legend."""
    lines: list[tuple[object, Line2D]] = []
    for i, (region, rows) in enumerate(summary.centres.groupby("region", sort=False)):
        whole = region == WHOLE
        label = region if whole else f"{region} ({rows['share'].mean():.0%})"
        series = (rows[name] for name in ("time", "estimate", "lower", "upper"))
        lines.append((label, band(ax, *series, colour="black" if whole else colour((i - 1) % 6))))
    for value in summary.breaks:
        ax.axhline(value, color="black", linewidth=0.6, linestyle=":")
    whole_ticks(ax.xaxis)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_title("Centre of gravity", fontsize=11)
    ax.set_xlabel(plain(summary.time), fontsize=9)
    ax.set_ylabel(plain(summary.along), fontsize=9)
    return lines
