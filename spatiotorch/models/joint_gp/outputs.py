"""The tables and figures of a joint Gaussian-process model: responses, correlations, counts and leave-one-out."""

from collections.abc import Iterator
from functools import cache, partial

import pandas as pd

from spatiotorch.analysis.leave_one_out import leave_one_out
from spatiotorch.analysis.results import joined
from spatiotorch.formulas.expression import Expression
from spatiotorch.models.joint_gp import plots as figures
from spatiotorch.models.joint_gp.counts import predict_counts
from spatiotorch.models.joint_gp.description import correlated_terms, correlations, curve_terms, response_curves
from spatiotorch.models.joint_gp.recipe import JointGP
from spatiotorch.results.fit import Fit
from spatiotorch.runs.inputs import RunInputs
from spatiotorch.runs.output import Output, slug
from spatiotorch.tables import Levels, column, has_column

_MOST_MAPPED = 12


def outputs(fit: Fit, inputs: RunInputs) -> Iterator[Output]:
    recipe, model = inputs.recipe, fit.model
    species = [model.response.text] if model.species is None else Levels(fit.table, model.species).labels
    if terms := curve_terms(model):
        title, curves = "Responses to the covariates", cache(partial(response_curves, fit))
        caption = "Each term alone, on the scale of the link, with its 95% interval."
        yield Output("response_curves", title, caption, curves, in_report=False)
        if len(terms) * len(species) <= figures.MOST_PANELS:
            yield Output("response_curves", title, caption, lambda: figures.plot_response_curves(curves()))
    if correlated := correlated_terms(model):
        pairs = cache(partial(correlations, fit))
        caption = "How alike the species' effects are within each term, with 95% intervals."
        estimated = [t.species for t in correlated.values() if t.species.correlated and t.species.relatedness is None]
        if any(species.correlation_prior == "joint" for species in estimated):
            caption += " A prior that is uniform over whole matrices was used, which draws correlations towards zero."
        if (note := pairs().get("note")) is not None and pairs()["estimate"].isna().all():
            caption = f"The correlations are empty, because {joined(*note)}."
        title = "Correlations among species"
        yield Output("correlations", title, caption, pairs, in_report=len(species) <= 4)
        yield Output("correlations", title, caption, lambda: figures.plot_correlations(pairs()))
    if isinstance(recipe, JointGP):
        yield from _of_counts(fit, recipe, inputs.grid, species)


def _of_counts(fit: Fit, recipe: JointGP, grid: pd.DataFrame | None, species: list[str]) -> Iterator[Output]:
    caption = "The mean log predictive density of each row given the others, with its standard error. Higher is better."
    yield Output("leave_one_out", "Leave-one-out by species", caption, lambda: leave_one_out(fit).by_species)
    caption = "The predictive mean and variance of a new count at each observation's place and effort."
    yield Output("counts", "Predicted counts", caption, partial(predict_counts, fit), in_report=False)

    used = {name for slot in fit.model.slots for name in slot.term.columns} - {recipe.species_column}
    along = used - set(_effort_columns(recipe))
    is_series = len(along) == 1 and all(term.kernel != "categorical" for term in recipe.terms.values())
    if is_series and 2 * len(species) <= figures.MOST_PANELS:
        caption = "The predictor with its 95% interval, and the expected count with the observations."
        yield Output("series", "Fitted series", caption, partial(figures.plot_series, fit, along=along.pop()))
    if grid is not None and not has_column(grid, recipe.species_column):
        yield from _on_grid(fit, recipe, grid, species)


def _on_grid(fit: Fit, recipe: JointGP, grid: pd.DataFrame, species: list[str]) -> Iterator[Output]:
    efforts = dict.fromkeys([*_effort_columns(recipe), *fit.model.likelihood.columns])
    lacking = [name for name in efforts if name != recipe.species_column and not has_column(grid, name)]
    typical = {name: column(fit.table, name).dropna().quantile(0.5, interpolation="lower") for name in lacking}
    grid = grid.assign(**typical)
    at = "".join(f" `{name}` is {value:g}, its median." for name, value in typical.items())
    caption = f"The predictive mean and variance of a count in each cell.{at}"
    yield Output("grid_counts", "Counts on the grid", caption, partial(predict_counts, fit, grid), in_report=False)
    planes = [t.inputs for t in recipe.terms.values() if len(t.inputs) == 2 and not t.additive]
    coordinates = [name for text in (planes[-1] if planes else ()) for name in Expression(text).columns]
    if len(coordinates) == 2:
        caption = f"The count at the median density, and the expected count, which uncertainty raises.{at}"
        for number, name in enumerate(species[:_MOST_MAPPED], 1):
            draw = partial(figures.plot_counts, fit, grid, species=name, coordinates=coordinates)
            yield Output(f"count_map_{number}_{slug(name)}", f"Counts of {name}", caption, draw)


def _effort_columns(recipe: JointGP) -> list[str]:
    texts = recipe.effort.values() if isinstance(recipe.effort, dict) else [recipe.effort] if recipe.effort else []
    return [name for text in texts for name in Expression(text).columns]
