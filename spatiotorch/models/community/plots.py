"""Figures of community dynamics. The eigenvectors, densities and covariance follow Figs. 3 to 5 of the paper."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from spatiotorch.analysis.terms import slots_of
from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError
from spatiotorch.messages import listing
from spatiotorch.models.community.matrix import eigenanalysis, interactions
from spatiotorch.models.community.term import Community, fitted_dynamics
from spatiotorch.nn.interactions.base import host
from spatiotorch.nn.terms.dynamics import Dynamics
from spatiotorch.plots.figure import MARGIN, finished, new_figure, panels
from spatiotorch.plots.labels import level_ticks, plain
from spatiotorch.plots.maps import vertex_maps
from spatiotorch.plots.overlays import mark_maps
from spatiotorch.plots.plane import Plane
from spatiotorch.plots.rasters import vertex_raster
from spatiotorch.plots.style import GREY, colour
from spatiotorch.results.fit import Fit

MOST_LABELLED = 12  # species, past which the cells of a matrix are too small for their numbers


def plot_interactions(fit: Fit) -> Figure:
    """B with its standard errors. A star marks a Wald test with p < 0.05."""
    table, labels = interactions(fit), _drawn(fit).labels
    texts = [
        f"{estimate:z.3f}{'*' if p < 0.05 else ''}" + ("" if np.isnan(se) else f"\n({se:.3f})")
        for estimate, se, p in table[["estimate", "se", "p_value"]].to_numpy()
    ]
    values = table["estimate"].to_numpy().reshape(len(labels), -1)
    return _matrix(values, texts, labels, "Interaction, B", "Effect of the log density of", "On the growth of")


def plot_covariance(fit: Fit) -> Figure:
    """The covariance of the process errors, with each correlation, or on the diagonal the standard deviation."""
    term = _drawn(fit)
    values = host(term.process())
    sd = np.sqrt(values.diagonal())
    texts = [
        f"{value:z.3g}\n" + (f"sd {sd[i]:.2g}" if i == j else f"r {value / sd[i] / sd[j]:z.2f}")
        for (i, j), value in np.ndenumerate(values)
    ]
    return _matrix(values, texts, term.labels, "Covariance of process errors", "", "")


def plot_eigenvectors(fit: Fit) -> Figure:
    """A panel for each axis with its eigenvector, under the eigenvalue of I + B. Unregulated axes are orange."""
    analysis, labels = eigenanalysis(fit), _drawn(fit).labels
    figure, axes = panels(len(labels), size=(3.6, 1.3 + 0.25 * len(labels)), share_x=True)
    places = np.arange(len(labels))
    for ax, row in zip(axes, analysis.eigenvalues.to_dict("records"), strict=True):
        vector = analysis.eigenvectors[analysis.eigenvectors["axis"] == row["axis"]]
        ax.barh(places, vector["loading"], 0.65, color=colour(0 if row["regulated"] else 1))
        value = f"{1 + row['estimate']:z.3f}"
        if row["imaginary"]:
            value += f" {row['imaginary']:+.3f}i"
            ax.barh(places, vector["imaginary"], 0.25, color=colour(5), label="imaginary part")
            ax.legend(frameon=False, fontsize=8)
        ax.set_title(f"Eigenvalue {value}" + ("" if row["regulated"] else ": unregulated"), fontsize=10)
        ax.axvline(0, color=GREY, linewidth=0.8)
        level_ticks(ax.yaxis, labels, 0.4 + 0.25 * len(labels))
        ax.tick_params(labelleft=ax.get_subplotspec().is_first_col())  # type: ignore[union-attr]
        ax.set(xlim=(-1.05, 1.05), ylim=(len(labels) - 0.5, -0.5))
    figure.supxlabel("Eigenvector of I + B", fontsize=10)
    return finished(figure)


def plot_density(fit: Fit, *, times: Sequence[float] | None = None) -> Figure:
    """The log density X, without covariates: a column and colour scale for each species, by default at five times."""
    term = _drawn_dynamics(fit)
    mesh, values = _at_vertices(fit)
    every, labels = term.steps.axis.values.tolist(), term.levels.labels
    if times is None:
        times = [every[i] for i in np.unique(np.linspace(0, len(every) - 1, 5).round().astype(int))]
    if not len(times) or any(time not in every for time in times):
        raise InputError(f"Give `times` from among {listing([str(time) for time in every], 12)}, not {list(times)}.")
    raster = vertex_raster(mesh, mesh.points(fit.table))
    left, right, bottom, top = raster.extent
    height = float(np.clip(2.2 * (top - bottom) / (right - left), 0.7, 1.9))
    figure = new_figure(2.3 * len(labels) + 0.4, height * len(times) + 1.1)
    axes = figure.subplots(len(times), len(labels), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for species, label in enumerate(labels):
        images = np.array([raster.image(values[1 + every.index(time), species]) for time in times])
        limits = {"vmin": np.nanmin(images), "vmax": np.nanmax(images)}
        for ax, image in zip(axes[:, species], images, strict=True):
            drawn = ax.imshow(image, origin="lower", extent=raster.extent, interpolation="nearest", **limits)
        axes[0, species].set_title(plain(label), fontsize=10)
        figure.colorbar(drawn, ax=axes[:, species], location="bottom", label="Log density", pad=0.01, shrink=0.9)
    for ax, time in zip(axes[:, 0], times, strict=True):
        ax.set_ylabel(plain(f"{time:g}" if isinstance(time, int | float) else str(time)))
    mark_maps(figure, list(axes.ravel()), Plane.of(mesh))
    return finished(figure)


def plot_productivity(fit: Fit) -> Figure:
    """How each species' productivity differs from its mean, around the samples."""
    term = _drawn_dynamics(fit)
    mesh, values = _at_vertices(fit)
    differences = values[0] - host(term.means(term.interactions())[0])[:, None]
    fields = dict(zip(term.levels.labels, differences, strict=True))
    return vertex_maps(mesh, fields, label="Productivity less its mean", points=mesh.points(fit.table))


def _drawn(fit: Fit) -> Community:
    """A figure has no `note`, as the tables have, so it warns."""
    community = Community(fit)
    fit.warn_unless_converged()
    return community


def _drawn_dynamics(fit: Fit) -> Dynamics:
    term = fitted_dynamics(fit)
    fit.warn_unless_converged()
    return term


def _at_vertices(fit: Fit) -> tuple[Mesh, np.ndarray]:
    """The mesh, and the productivity and then each time's log density: (stages, species, vertices)."""
    term = fitted_dynamics(fit)
    if (mesh := term.space.mesh) is None:
        raise InputError("These dynamics are not on a mesh, so there is nothing to map.")
    (slot,) = slots_of(fit.model, Dynamics)
    return mesh, host(fit.posterior.latent[slot.name]).reshape(-1, len(term.levels), mesh.n_vertices)


def _matrix(values: np.ndarray, texts: list[str], labels: list[str], what: str, across: str, down: str) -> Figure:
    size, limit = len(labels), np.abs(values).max() or 1.0
    side = float(np.clip(0.85 * size, 2.4, 10.2))
    figure = new_figure(side + MARGIN + 1.2, side + MARGIN + 0.1)
    ax = figure.add_subplot(xlabel=across, ylabel=down)
    figure.colorbar(ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit), label=what, shrink=0.8)
    level_ticks(ax.xaxis, labels, side)
    level_ticks(ax.yaxis, labels, side)
    for ((i, j), value), text in zip(np.ndenumerate(values), texts if size <= MOST_LABELLED else [], strict=False):
        ax.text(
            j, i, text, ha="center", va="center", fontsize=9, color="white" if abs(value) > 0.6 * limit else "black"
        )
    return finished(figure)
