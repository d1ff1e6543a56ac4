"""Maps of a fit: its mesh, fields, predictions and residuals."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.components import components_of
from spatiotorch.analysis.terms import meshes, model_mesh, slots_of
from spatiotorch.domains.drawing import draw_mesh
from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError
from spatiotorch.flags import require_flags
from spatiotorch.messages import listing
from spatiotorch.nn.counted_rows import counted_rows
from spatiotorch.nn.likelihoods.base import as_eta
from spatiotorch.nn.likelihoods.densities import density_of, vector_mean_error
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.precisions.barrier import Barrier
from spatiotorch.nn.terms.offset import Offset
from spatiotorch.plots.figure import finished, new_figure
from spatiotorch.plots.labels import plain
from spatiotorch.plots.maps import Panels, cell_maps, point_maps, vertex_maps
from spatiotorch.plots.overlays import add_land, mark_maps
from spatiotorch.plots.plane import Plane
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import Cells
from spatiotorch.tables import Levels, has_column, numeric_column
from spatiotorch.tables.levels import level_value

Choice = Sequence[Any] | str | float | None


def mesh_map(source: Fit | Mesh, table: pd.DataFrame | None = None, *, land: Any = None) -> Figure:
    """A fit's mesh with its samples, or a mesh with those of `table`. `land` is as for `add_land`."""
    if not isinstance(source, Mesh):
        require_fit(source)
        table = source.table if table is None else table
    mesh = source if isinstance(source, Mesh) else model_mesh(source.model)
    if mesh is None:
        raise InputError("This model has no mesh to draw.")
    size = np.ptp(mesh.vertices, axis=0)
    width, height = np.maximum(6 * size / size.max(), 2.5)
    figure = new_figure(width + 0.8, height + 0.8)
    ax, points = figure.add_subplot(), None if table is None else np.unique(mesh.points(table), axis=0)
    draw_mesh(ax, mesh, points=points)
    ax.set_title(f"{mesh.n_vertices:,} vertices" + ("" if points is None else f", {len(points):,} sites"), fontsize=10)
    plane = Plane.of(mesh)
    for label, name in zip((ax.xaxis.label, ax.yaxis.label), plane.names, strict=True):
        label.set(text=plain(name), parse_math=True)
    ax.locator_params(axis="x", nbins=max(2, int(width)))
    mark_maps(figure, [ax], plane)
    return with_land(finished(figure), None if isinstance(source, Mesh) else source.model, land)


def field_map(
    fit: Fit, term: str, *, se: bool = False, times: Choice = None, species: Choice = None, land: Any = None
) -> Figure:
    """A term's latent values around the samples, or their standard errors, with a panel for each time and species."""
    require_flags(se=se)
    require_fit(fit)
    model = fit.model
    precision = model[term].precision
    if precision is None or (mesh := precision.mesh) is None:
        raise InputError(f"'{term}' is not a field on a mesh. These terms are: {listing(list(meshes(model)), 12)}.")
    values = fit.latent(term, se=se)["se" if se else "estimate"].to_numpy().reshape(-1, mesh.n_vertices)
    layers = field_layers(model, term)
    shown = layers.index[chosen_rows(model, layers, times, species)]
    titles = _titles(layers.loc[shown])
    figure = vertex_maps(
        mesh,
        dict(zip(titles, values[shown], strict=True)),
        label=f"{term}, {'standard error' if se else 'on the link scale'}",
        points=mesh.points(fit.table),
        # A field with a mean of its own, such as a log density, has no special place for zero.
        centred=not se and model[term].latent_mean() is None,
    )
    return with_land(figure, model, land)


def prediction_map(
    fit: Fit,
    grid: pd.DataFrame,
    *,
    se: bool = False,
    times: Choice = None,
    species: Choice = None,
    log: bool | None = None,
    coordinates: Sequence[str] | None = None,
    catches: bool = True,
    land: Any = None,
) -> Figure:
    """The density on a grid, without offsets, with a panel for each time and species.

    Args:
        se: map the standard error instead; as a share of the density if the family has a log link.
        log: whether the colour scale is logarithmic; by default it is for a density under a log link.
        coordinates: the columns to map by, if not those of the mesh.
        catches: draw the observations over it, as circles whose area is the response.
        land: polygons, as for `add_land`; by default those of a barrier.
    """
    require_flags(se=se, log=log, catches=catches)
    require_fit(fit)
    cells = Cells.from_grid(fit.model, fit.table, grid).table
    cells = cells[chosen_rows(fit.model, cells, times, species)]
    predicted = fit.predict(cells, se=se, offset=False)
    figure = predicted_maps(fit, cells, predicted, se=se, log=log, coordinates=coordinates, catches=catches)
    return with_land(figure, fit.model, land)


def predicted_maps(
    fit: Fit,
    cells: pd.DataFrame,
    predicted: pd.DataFrame,
    *,
    se: bool = False,
    log: bool | None = None,
    coordinates: Sequence[str] | None = None,
    catches: bool = True,
) -> Figure:
    """`prediction_map` of predictions that have been made already."""
    if "estimate" not in predicted:
        raise vector_mean_error(fit.model.likelihood, len(components_of(fit)))
    model = fit.model
    points, plane = positions(model, cells, coordinates)
    values, label, positive = predicted["estimate"].to_numpy(), density_name(model), _has_log_link(model, cells)
    if se and positive:
        errors = predicted["se"].to_numpy()
        values = np.divide(errors, values, out=np.full_like(values, np.nan), where=values > 0)
        label = "Standard error, as a share of the prediction"
    elif se:
        values, label = predicted["se"].to_numpy(), f"Standard error of predicted {label}"
    else:
        label = f"Predicted {label}"
    maps = {title: (points[rows], values[rows]) for title, rows in _by_panel(model, cells)}
    samples = _samples(fit, plane, coordinates, se) if catches else None
    return cell_maps(maps, label=label, plane=plane, log=positive if log is None else log, catches=samples)


def density_name(model: LatentModel) -> str:
    """What a prediction without offsets is, as in "catch_kg per unit of swept_km2"."""
    offsets = [slot.term.expression.text for slot in model.slots if type(slot.term) is Offset]
    if not slots_of(model, Offset):
        return model.response.text
    effort = re.fullmatch(r"log\(([^()]+)\)", offsets[0]) if len(offsets) == 1 else None
    return f"{model.response.text} " + (f"per unit of {effort[1].strip()}" if effort else "at an offset of zero")


def with_land(figure: Figure, model: LatentModel | None, land: Any) -> Figure:
    """The figure with the land that was given, or else with that of the model's barrier."""
    if land is None and model is not None:
        land = barrier_land(model)
    return figure if land is None else add_land(figure, land)


def barrier_land(model: LatentModel) -> Any:
    return next((getattr(part, "land", None) for part in model.modules() if isinstance(part, Barrier)), None)


def _samples(fit: Fit, plane: Plane, coordinates: Sequence[str] | None, sites_only: bool) -> tuple[str, Panels] | None:
    if not all(has_column(fit.table, name) for name in plane.coordinates):
        return None
    table = fit.table[counted_rows(fit.model, fit.table)]
    try:
        points = positions(fit.model, table, coordinates)[0]
    except InputError:
        # Columns that only the map uses may be blank among the observations.
        return None
    values = np.ones(len(table)) if sites_only else fit.model.response(table)
    panels = {title: (points[rows], values[rows]) for title, rows in _by_panel(fit.model, table)}
    return f"Observed {fit.model.response.text}:", panels


def residual_map(
    fit: Fit,
    residuals: pd.DataFrame,
    *,
    times: Choice = None,
    species: Choice = None,
    coordinates: Sequence[str] | None = None,
    land: Any = None,
) -> Figure:
    """What `residuals(fit)` gave, at the samples, with a panel for each time and species."""
    require_fit(fit)
    if not (
        isinstance(residuals, pd.DataFrame) and "residual" in residuals and residuals.index.equals(fit.table.index)
    ):
        raise InputError("`residuals` must be all that spatiotorch.residuals gives for this fit.")
    chosen = chosen_rows(fit.model, fit.table, times, species)
    table, values = fit.table[chosen], residuals["residual"].to_numpy()[chosen]
    points, plane = positions(fit.model, table, coordinates)
    maps = {title: (points[rows], values[rows]) for title, rows in _by_panel(fit.model, table)}
    return with_land(point_maps(maps, label="Quantile residual", plane=plane, limit=3), fit.model, land)


def field_layers(model: LatentModel, term: str) -> pd.DataFrame:
    """A row for each copy of the mesh in a field, under its position, with what it stands for, such as its year.

    A copy that lacks such a label is of another kind than the rest, and is left out.
    """
    precision = model[term].precision
    assert precision is not None
    assert precision.mesh is not None
    entries, n = precision.entries(), precision.mesh.n_vertices
    constant = [name for name in entries if (pd.factorize(entries[name])[0].reshape(-1, n).std(axis=1) == 0).all()]
    layers = entries[constant].iloc[::n].reset_index(drop=True)
    return layers.dropna() if constant or len(layers) == 1 else layers.assign(layer=range(1, len(layers) + 1))


def has_positions(model: LatentModel, table: pd.DataFrame) -> bool:
    return model_mesh(model) is not None or (has_column(table, "x") and has_column(table, "y") and _reads_x_y(model))


def positions(model: LatentModel, table: pd.DataFrame, coordinates: Sequence[str] | None) -> tuple[np.ndarray, Plane]:
    """The rows' planar positions, and their plane."""
    if coordinates is None and (mesh := model_mesh(model)) is not None:
        return mesh.points(table), Plane.of(mesh)
    names = ("x", "y") if coordinates is None and _reads_x_y(model) else coordinates
    if names is None or isinstance(names, str) or len(names) != 2:
        raise InputError("Give `coordinates`, the two columns to map by, such as ['easting', 'northing'].")
    return np.column_stack([numeric_column(table, name) for name in names]), Plane(tuple(names))


def _reads_x_y(model: LatentModel) -> bool:
    return {"x", "y"} <= {name.casefold() for slot in model.slots for name in slot.term.columns}


def chosen_rows(model: LatentModel, table: pd.DataFrame, times: Choice, species: Choice) -> np.ndarray:
    chosen = np.ones(len(table), dtype=bool)
    for what, name, wanted in (("times", model.time, times), ("species", model.species, species)):
        if wanted is None:
            continue
        if name is None or not has_column(table, name):
            raise InputError(f"This map does not differ by {what}. Leave `{what}` out.")
        levels = Levels(table, name)
        labels = [str(level_value(value)) for value in np.atleast_1d(np.asarray(wanted, dtype=object))]
        if absent := [label for label in labels if label not in levels.labels]:
            raise InputError(f"There is no {name} {listing(absent)} to map. There are: {listing(levels.labels, 12)}.")
        chosen &= np.isin(levels.codes(table), [levels.labels.index(label) for label in labels])
    if not chosen.any():
        raise InputError("Nothing is left to map at those times for those species.")
    return chosen


def _by_panel(model: LatentModel, table: pd.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
    levels = [Levels(table, name) for name in (model.species, model.time) if name is not None]
    if not levels:
        yield "", np.arange(len(table))
        return
    shape = [len(level) for level in levels]
    codes = np.ravel_multi_index([level.codes(table) for level in levels], shape)
    groups = pd.Series(codes).groupby(codes).indices
    at = np.unravel_index(list(groups), shape)
    keys = pd.DataFrame({level.name: np.array(level.labels)[i] for level, i in zip(levels, at, strict=True)})
    yield from zip(_titles(keys), map(np.asarray, groups.values()), strict=True)


def _titles(keys: pd.DataFrame) -> list[str]:
    return [", ".join(str(level_value(keys[name].iloc[i])) for name in keys) for i in range(len(keys))]


@torch.no_grad()
def _has_log_link(model: LatentModel, cells: pd.DataFrame) -> bool:
    """Whether the density of every species here runs from zero to infinity with the predictors."""
    rows = cells.iloc[np.unique(np.linspace(0, len(cells) - 1, 200).astype(int))]
    ends = torch.tensor([-20.0, 20.0], dtype=torch.float64, device=model.device)
    eta = as_eta(ends[:, None, None].expand(2, len(rows), len(model.likelihood.predictors)))
    low, high = density_of(model.likelihood, eta, model.extras(rows, observed=False))
    return bool(((low >= 0) & (low < 1e-3) & (high > 1e3)).all())
