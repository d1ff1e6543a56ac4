"""What a run of a distribution model adds: where the population is, coefficients through time, and local trends."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

from spatiotorch.analysis.distribution_metrics import centre_of_gravity, effective_area, range_edges
from spatiotorch.analysis.terms import model_mesh
from spatiotorch.analysis.time_varying import time_varying_coefficients, time_varying_slots
from spatiotorch.analysis.zero_terms import caption_unless_zero, zero_parts
from spatiotorch.models.density_dependence import outputs as density_dependence
from spatiotorch.models.distribution.recipe import Distribution, TrendSettings
from spatiotorch.models.local_trends.field import grouping_columns, trend_field, trend_terms
from spatiotorch.models.local_trends.plots import plot_trends
from spatiotorch.models.local_trends.summary import summarise_trends
from spatiotorch.plots import area_series, centre_series
from spatiotorch.results.fit import Fit
from spatiotorch.runs.inputs import RunInputs
from spatiotorch.runs.output import Output, predicts_density
from spatiotorch.tables import has_column

_AT_THE_MODE = "At the mode of the latent values, with 95% intervals."


def outputs(fit: Fit, inputs: RunInputs) -> Iterator[Output]:
    recipe = inputs.recipe if isinstance(inputs.recipe, Distribution) else None
    yield from density_dependence.outputs(fit, inputs)
    if not fit.record.standard_errors:
        return
    if time_varying_slots(fit.model):
        caption = "Each coefficient or intercept that varies in time, with 95% intervals."
        make = partial(time_varying_coefficients, fit)
        yield Output("time_varying_coefficients", "Coefficients through time", caption, make)
    on_grid = inputs.grid is not None and predicts_density(fit)
    if on_grid:
        yield from _metrics(fit, inputs, recipe)
    terms = list(trend_terms(fit))
    for term in terms:
        # The outputs of several trends carry their terms' names.
        suffix, of = (f"_{term.replace('.', '_')}", f", {term}") if len(terms) > 1 else ("", "")
        if on_grid and fit.model.species is None and not grouping_columns(fit, term):
            yield from _trend(fit, inputs, (recipe and recipe.local_trends) or TrendSettings(), term, suffix, of)
        else:
            caption = "The local trend, per unit of time, in each cell of the grid or else at each observation."
            make = partial(trend_field, fit, inputs.grid, term=term)
            yield Output(f"local_trends{suffix}", f"Local trend{of}", caption, make, in_report=False)


def _metrics(fit: Fit, inputs: RunInputs, recipe: Distribution | None) -> Iterator[Output]:
    assert inputs.grid is not None
    shared: dict[str, Any] = {"fit": fit, "grid": inputs.grid, "area": inputs.area}
    occupied = "The area that would hold the population at its typical density."
    metrics: list[tuple[Callable[..., Any], str, str, dict[str, Any], Callable[..., Any] | None]] = [
        (effective_area, "Effective area", occupied, {}, area_series)
    ]
    mesh = model_mesh(fit.model)
    coordinates = mesh.coordinates if mesh is not None else () if recipe is None else recipe.coordinates
    if coordinates and all(has_column(inputs.grid, name) for name in coordinates):
        along, centre = {"along": list(coordinates)}, "The mean position of the population."
        edges = "The positions below which 2.5%, 50% and 97.5% of the population lie."
        metrics.insert(0, (centre_of_gravity, "Centre of gravity", centre, along, centre_series))
        metrics.append((range_edges, "Range edges", edges, along, None))
    for function, title, caption, options, draw in metrics:
        make, name, caption = (
            cache(partial(function, **shared, **options)),
            function.__name__,
            f"{caption} {_AT_THE_MODE}",
        )
        yield Output(name, title, caption, make, in_report=draw is not None)
        if draw is not None:
            yield Output(name, title, caption, lambda draw=draw, make=make: draw(make()))  # type: ignore[misc]
        if inputs.region is not None:
            caption, by_region = f"The same within each {inputs.region} of the grid.", {"by": inputs.region}
            make_each = partial(function, **shared, **options, **by_region)
            yield Output(f"{name}_by_region", f"{title} by region", caption, make_each, False)


def _trend(fit: Fit, inputs: RunInputs, settings: TrendSettings, term: str, suffix: str, of: str) -> Iterator[Output]:
    assert inputs.grid is not None
    by = None if settings.breaks else inputs.region
    summary = cache(
        partial(summarise_trends, fit, inputs.grid, term=term, area=inputs.area, by=by, **settings.model_dump())
    )
    caption = (
        "The local trend is the change in the predictor per unit of time, beyond the year effects. The mean density "
        "shows where it matters. The centres of gravity have 95% intervals."
    )
    caption = caption_unless_zero(
        caption, "The local trend, mean density and centres of gravity.", zero_parts(fit, term)
    )
    yield Output(f"local_trends{suffix}", f"Local trends{of}", caption, lambda: plot_trends(summary()))
    caption = "The trend in each cell, with its 95% interval, its cluster and its mean density."
    yield Output(f"local_trends{suffix}", f"Local trend by cell{of}", caption, lambda: summary().cells, in_report=False)
    caption = "Groups of cells alike in position and trend, by partitioning around medoids."
    if reason := zero_parts(fit, term).reason():
        caption = f"There are no clusters, because {reason}."
    yield Output(f"trend_clusters{suffix}", f"Clusters of the trend{of}", caption, lambda: summary().clusters)
    caption = caption if reason else "The number of clusters is the one with the largest mean silhouette width."
    yield Output(f"trend_silhouettes{suffix}", f"Number of clusters{of}", caption, lambda: summary().silhouettes)
    caption = f"The centre of gravity of the whole grid and of each region. {_AT_THE_MODE}"
    yield Output(f"trend_centres{suffix}", f"Regional centres{of}", caption, lambda: summary().centres, False)
