"""Figures of density dependence, after Figures 5 and 6 of Thorson (2022)."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from spatiotorch.errors import InputError
from spatiotorch.models.density_dependence.projection import ABUNDANCES, EDGE, area_abundance, project
from spatiotorch.models.density_dependence.response import (
    abundance_series,
    response_mesh,
    response_slot,
    response_term,
    spatial_terms,
)
from spatiotorch.plots.figure import MARGIN, Plot, finished, new_figure, panels
from spatiotorch.plots.labels import add_legend, plain
from spatiotorch.plots.maps import draw_map
from spatiotorch.plots.overlays import mark_maps
from spatiotorch.plots.plane import Plane
from spatiotorch.plots.rasters import Extent, cell_raster, vertex_raster
from spatiotorch.plots.style import band, colour, log_ticks, positions_on
from spatiotorch.results.fit import Fit
from spatiotorch.results.row_arguments import PerRow

_WIDTH = 3.2  # inches


def plot_response_field(*fits: Fit) -> Figure:
    """The first fit's spatial field, each fit's response, and the abundance series that they respond to.

    Give one fit, or fits of one species by different methods. The maps reach as far as the observations do.
    """
    if not 1 <= len(fits) <= 4:
        raise InputError(f"Give from one to four fits, not {len(fits)}.")
    rasters = [vertex_raster(mesh := response_mesh(fit), mesh.points(fit.table)) for fit in fits]
    maps = [(0, name, "Spatial field", "In an average year") for name in spatial_terms(fits[0])[:1]]
    for i, fit in enumerate(fits):
        fit.warn_unless_converged()
        maps.append((i, response_slot(fit).name, f"Response, {response_term(fit).method}", "Per unit of log abundance"))
    figure, axes = _row(len(maps) + 1, rasters[0].extent)
    for ax, (i, name, title, label) in zip(axes, maps, strict=False):
        image = rasters[i].image(fits[i].posterior.latent[name].cpu().numpy())
        # A response estimated as zero must look like zero, and not like its rounding errors.
        limit = max(float(np.nanmax(np.abs(image))), 0.01)
        scale = ScalarMappable(Normalize(-limit, limit), "RdBu_r")
        draw_map(ax, rasters[i].extent, image, scale, response_mesh(fits[i]), first=ax is axes[0])
        ax.set_facecolor("0.88")
        ax.set_title(title, fontsize=10)
        mark_maps(figure, [ax], Plane.of(response_mesh(fits[i])))
        bar = figure.colorbar(scale, ax=ax, location="bottom", shrink=0.85, pad=0.03, ticks=MaxNLocator(4))
        bar.set_label(label, fontsize=8)
        bar.ax.tick_params(labelsize=8)
    _draw_series(axes[-1], fits)
    figure.suptitle(plain(fits[0].model.response.text), fontsize=11)
    return finished(figure)


def plot_projection(fit: Fit, grid: pd.DataFrame, *, area: PerRow = 1, edge: float = EDGE) -> Figure:
    """The density at low, middle and high abundance, blank beyond the range edge, and the three edges together."""
    projected, mesh = project(fit, grid, area=area, edge=edge), response_mesh(fit)
    by_abundance = [projected[projected["abundance"] == name] for name in ABUNDANCES]
    raster = cell_raster(mesh.points(by_abundance[0]))
    shown = projected["estimate"][projected["in_range"]]
    scale = ScalarMappable(LogNorm(min(shown.min(), shown.max() / 1.1), shown.max()), "viridis")
    figure, axes = _row(4, raster.extent)
    domain = raster.image(np.zeros(len(by_abundance[0])))
    outline = ScalarMappable(Normalize(-1, 6), "Greys")
    for ax, title in zip(
        axes, [*(f"{name.capitalize()} abundance" for name in ABUNDANCES), "Range edges"], strict=True
    ):
        draw_map(ax, raster.extent, domain, outline, mesh, first=ax is axes[0])
        ax.set_title(title, fontsize=10)
    handles = []
    for i, (name, cells) in enumerate(zip(ABUNDANCES, by_abundance, strict=True)):
        image = raster.image(cells["estimate"].where(cells["in_range"]).to_numpy())
        draw_map(axes[i], raster.extent, image, scale, mesh, first=i == 0)
        width = 3.0 - i
        _draw_edge(axes[3], raster.extent, np.isfinite(image), colour(i), width)
        share = cells["area"][cells["in_range"]].sum() / cells["area"].sum()
        handles.append((f"{name}: {share:.0%} of the area", Line2D([], [], color=colour(i), linewidth=width)))
    mark_maps(figure, axes, Plane.of(mesh))
    add_legend(figure, handles, "Range edges")
    bar = figure.colorbar(scale, ax=axes, location="bottom", shrink=0.45, pad=0.03, aspect=40)
    bar.set_label(f"Density, where it is at least {100 * edge:g}% of the map's largest", fontsize=8)
    log_ticks(bar)
    bar.ax.tick_params(labelsize=8)
    figure.suptitle(plain(fit.model.response.text), fontsize=11)
    return finished(figure)


def plot_area_abundance(fit: Fit, grid: pd.DataFrame, *, area: PerRow = 1, edge: float = EDGE) -> Figure:
    """The area-abundance curves: the effective area, and the area within the range edge, against the total."""
    curve = area_abundance(fit, grid, area=area, edge=edge)
    figure, axes = panels(2, size=(4.0, 3.0), share_y=True)
    titles = {"effective_area": "Effective area", "range_area": "Area within the range edge"}
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        ax.plot(curve["total"], curve[name], color=colour(0), linewidth=1.6)
        ax.set_xscale("log" if curve["total"].max() > 10 * curve["total"].min() else "linear")
        ax.set_title(title, fontsize=11)
        ax.set_xlabel("Projected total abundance", fontsize=9)
    axes[0].set_ylim(0, 1.08 * curve[list(titles)].to_numpy().max())
    axes[0].set_ylabel("Area, in the units of the grid", fontsize=9)
    return finished(figure)


def _row(n: int, extent: Extent) -> tuple[Plot, list[Axes]]:
    left, right, bottom, top = extent
    aspect = float(np.clip((top - bottom) / (right - left), 0.5, 1.8))
    figure = new_figure(_WIDTH * n + 0.4, (_WIDTH - 0.3) * aspect + 1.7)
    return figure, list(figure.subplots(1, n))


def _draw_edge(ax: Axes, extent: Extent, inside: np.ndarray, line_colour: str, width: float) -> None:
    """The outline of the pixels that are inside, along their borders."""
    left, right, bottom, top = extent
    xs, ys = np.linspace(left, right, inside.shape[1] + 1), np.linspace(bottom, top, inside.shape[0] + 1)
    padded = np.pad(inside, 1)
    style = {"colors": line_colour, "linewidths": width, "capstyle": "projecting", "clip_on": False}
    row, col = np.nonzero(np.diff(padded[1:-1], axis=1))
    ax.vlines(xs[col], ys[row], ys[row + 1], **style)  # type: ignore[arg-type]
    row, col = np.nonzero(np.diff(padded[:, 1:-1], axis=0))
    ax.hlines(ys[row], xs[col], xs[col + 1], **style)  # type: ignore[arg-type]
    ax.set(xlim=(left, right), ylim=(bottom, top))


def _draw_series(ax: Axes, fits: tuple[Fit, ...]) -> None:
    for i, fit in enumerate(fits):
        series = abundance_series(fit)
        lower, upper = series["lower"], series["upper"]
        # Two methods' series may differ tenfold in scale.
        own = ax.twinx() if len(fits) == 2 and i else ax
        times = positions_on(ax.xaxis, series["time"], _WIDTH - 2 * MARGIN)
        band(own, times, series["estimate"], lower, upper, colour=colour(i)).set_label(response_term(fit).method)
        if len(fits) == 2:
            own.set_ylabel(response_term(fit).method, color=colour(i), fontsize=8)
            own.tick_params(axis="y", labelcolor=colour(i), labelsize=8)
            own.spines["top"].set_visible(False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8)
    ax.set_title("Centred log abundance", fontsize=10)
    ax.set_xlabel(plain(fits[0].model.time), fontsize=8)
    if len(fits) > 2:
        ax.legend(fontsize=8, frameon=False)
