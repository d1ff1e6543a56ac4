"""What a run of a distribution model adds: where the population is, coefficients through time, and local trends."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

from spatiotorch.analysis.distribution_metrics import centre_of_gravity, effective_area, range_edges
from spatiotorch.analysis.time_varying import time_varying_coefficients, time_varying_slots
from spatiotorch.config.config import Config
from spatiotorch.models.density_dependence import outputs as density_dependence
from spatiotorch.models.distribution.recipe import Distribution, TrendSettings
from spatiotorch.models.local_trends.field import trend_field, trend_terms
from spatiotorch.models.local_trends.plots import plot_trends
from spatiotorch.models.local_trends.summary import summarise_trends
from spatiotorch.results.fit import Fit
from spatiotorch.runs.output import Output, predicts_density
from spatiotorch.tables import has_column

_AT_THE_MODE = "At the mode of the latent values, with 95% intervals."


def outputs(fit: Fit, config: Config) -> Iterator[Output]:
    recipe = config.recipe
    assert isinstance(recipe, Distribution)
    yield from density_dependence.outputs(fit, config)
    if not fit.record.standard_errors:
        return
    if time_varying_slots(fit.model):
        caption = "Each coefficient or intercept that varies in time, with 95% intervals."
        make = partial(time_varying_coefficients, fit)
        yield Output("time_varying_coefficients", "Coefficients through time", caption, make)
    on_grid = config.grid is not None and predicts_density(fit)
    if on_grid:
        yield from _metrics(fit, config, recipe)
    terms = list(trend_terms(fit))
    for term in terms:
        # The outputs of several trends carry their terms' names.
        suffix, of = (f"_{term.replace('.', '_')}", f", {term}") if len(terms) > 1 else ("", "")
        if on_grid:
            yield from _trend(fit, config, recipe.local_trends or TrendSettings(), term, suffix, of)
        else:
            caption = "The local trend, per unit of time, in each cell of the grid or else at each observation."
            make = partial(trend_field, fit, config.grid, term=term)
            yield Output(f"local_trends{suffix}", f"Local trend{of}", caption, make, in_report=False)


def _metrics(fit: Fit, config: Config, recipe: Distribution) -> Iterator[Output]:
    assert config.grid is not None
    shared: dict[str, Any] = {"fit": fit, "grid": config.grid, "area": config.area}
    metrics: list[tuple[Callable[..., Any], str, str, dict[str, Any]]] = [
        (effective_area, "Effective area", "The area that would hold the population at its typical density.", {}),
    ]
    if all(has_column(config.grid, name) for name in recipe.coordinates):
        along = {"along": recipe.coordinates}
        edges = "The positions below which 2.5%, 50% and 97.5% of the population lie."
        metrics.insert(0, (centre_of_gravity, "Centre of gravity", "The mean position of the population.", along))
        metrics.append((range_edges, "Range edges", edges, along))
    for function, title, caption, options in metrics:
        make, name = partial(function, **shared, **options), function.__name__
        yield Output(name, title, f"{caption} {_AT_THE_MODE}", make, in_report=function is not range_edges)
        if config.region is not None:
            caption = f"The same within each {config.region} of the grid."
            yield Output(f"{name}_by_region", f"{title} by region", caption, partial(make, by=config.region), False)


def _trend(fit: Fit, config: Config, settings: TrendSettings, term: str, suffix: str, of: str) -> Iterator[Output]:
    assert config.grid is not None
    by = None if settings.breaks else config.region
    summary = cache(
        partial(summarise_trends, fit, config.grid, term=term, area=config.area, by=by, **settings.model_dump())
    )
    caption = (
        "The local trend is the change in the predictor per unit of time, beyond the year effects. The mean density "
        "shows where it matters. The centres of gravity have 95% intervals."
    )
    yield Output(f"local_trends{suffix}", f"Local trends{of}", caption, lambda: plot_trends(summary()))
    caption = "The trend in each cell, with its 95% interval, its cluster and its mean density."
    yield Output(f"local_trends{suffix}", f"Local trend by cell{of}", caption, lambda: summary().cells, in_report=False)
    caption = "Groups of cells alike in position and trend, by partitioning around medoids."
    yield Output(f"trend_clusters{suffix}", f"Clusters of the trend{of}", caption, lambda: summary().clusters)
    caption = "The number of clusters is the one with the largest mean silhouette width."
    yield Output(f"trend_silhouettes{suffix}", f"Number of clusters{of}", caption, lambda: summary().silhouettes)
    caption = f"The centre of gravity of the whole grid and of each region. {_AT_THE_MODE}"
    yield Output(f"trend_centres{suffix}", f"Regional centres{of}", caption, lambda: summary().centres, False)
