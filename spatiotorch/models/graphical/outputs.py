"""The tables and figures of a graphical model's run."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import pandas as pd

from spatiotorch.analysis.zero_terms import caption_unless_zero
from spatiotorch.models.graphical.description import (
    correlation_decay,
    covariates_beyond,
    fading_evolution,
    impute,
    path_table,
)
from spatiotorch.models.graphical.effects import mean_squared_displacement, path_effects
from spatiotorch.models.graphical.plots import MOST_PANELS, plot_curves, plot_path_effects, plot_paths, plot_surface
from spatiotorch.models.graphical.recipe_axes import dropped_species
from spatiotorch.models.graphical.system import System, path_terms
from spatiotorch.nn.precisions.variables import Variables
from spatiotorch.nn.terms.dynamics import Dynamics
from spatiotorch.results.fit import Fit
from spatiotorch.runs.inputs import RunInputs
from spatiotorch.runs.output import Output


def outputs(fit: Fit, inputs: RunInputs) -> Iterator[Output]:
    # A community has outputs of its own.
    if not (terms := [name for name in path_terms(fit.model) if not isinstance(fit.model[name], Dynamics)]):
        return
    for term in terms:
        part, system = term.rpartition(".")[0], System(fit, term)
        for output in _of_paths(fit, system):
            output = replace(output, caption=caption_unless_zero(output.caption, f"{output.title}.", system.zero))
            yield replace(output, name=f"{output.name}_{part}", title=f"{output.title} ({part})") if part else output
    system = System(fit, next(iter(terms)))
    if not covariates_beyond(fit, system.precision.entries()):
        yield from _of_values(fit, system)
    for name in system.axes:
        if (dropped := dropped_species(name, inputs.files)) is not None:
            caption = "These match no tip of the tree, and their rows were left out."
            yield Output(f"unmatched_{name}", "Species that are not in the tree", caption, dropped.copy)


def _of_paths(fit: Fit, system: System) -> Iterator[Output]:
    term, variables = system.term, system.variables
    if system.travelled or (isinstance(variables, Variables) and not variables.is_diagonal):
        caption = "Each arrow with its estimate and standard error. An arrow is pale if its interval includes zero."
        yield Output("paths", "The fitted graph", caption, partial(plot_paths, fit, term=term))
        caption = "A one-headed arrow has its coefficient, and a two-headed arrow the correlation."
        yield Output("paths", "Paths", caption, partial(path_table, fit, term=term))
    if fading_evolution(system) is not None:
        yield Output(
            "correlation_decay",
            "Resemblance along the tree",
            "The correlation of each trait's own variation, by the time of evolution between two species.",
            lambda: plot_curves(correlation_decay(fit, term=term), "time", by=["variable"], label="Correlation"),
        )
    if not system.travelled:
        return
    # Only a grid has a middle. Along a graph or a tree, the change is made at the first entry.
    at = {
        column: value
        for name, axis in system.axes.items()
        if name not in system.ordered
        and axis is not variables
        and len(axis.columns) == 1
        and (name not in system.places or system.places[name].lattice is None)
        for column, value in axis.entries().iloc[0].items()
    }
    where = "".join(
        f" at {column} {value}" for column, value in at.items() if column in {*system.travelled, *system.places}
    )
    effects = cache(partial(path_effects, fit, at, term=term))
    caption = f"What a change of 1{where} does, on the scale of the predictor. It is causal only if the graph is."
    is_spread = bool(system.ordered or system.places)
    yield Output("path_effects", "Direct, indirect and total effects", caption, effects, in_report=not is_spread)
    count = 1 if variables is None else variables.size
    spans = [*system.ordered, *system.places]
    others = system.travelled - {*spans, None if variables is None else variables.name}
    if 1 <= len(spans) <= 2 and count**2 <= MOST_PANELS and not others:
        yield Output("path_effects", "Effects by lag and distance", caption, lambda: plot_path_effects(effects()))
    if system.travelled & system.places.keys() and len(system.ordered) == 1 and count == 1:
        displacement = cache(partial(mean_squared_displacement, fit, at, term=term))
        title = "Mean squared displacement"
        caption = f"How far a pulse{where} has spread. It grows under diffusion, and is level under separable dynamics."
        yield Output("displacement", title, caption, displacement, in_report=False)
        yield Output(
            "displacement", title, caption, lambda: plot_curves(displacement(), system.ordered[0], label=title)
        )


def _of_values(fit: Fit, system: System) -> Iterator[Output]:
    imputed = cache(partial(impute, fit, term=system.term, se=fit.record.standard_errors))
    title, caption = "Imputed values", "The estimate at every combination of the axes' values, sampled or not."
    yield Output("imputed", title, caption, imputed, in_report=False)
    variables, label = system.variables, fit.model.response.text
    by = [] if variables is None else [variables.name]
    steps = sorted(system.ordered, key=lambda name: name != fit.model.time)
    if variables is not None and variables.size > MOST_PANELS:
        return
    if len(steps) == 2 and len(system.axes) == 2 + len(by):
        yield Output("imputed", title, caption, lambda: plot_surface(imputed(), *steps, by=by, label=label))
    elif len(steps) == 1 and len(system.axes) == 1 + len(by):
        yield Output("imputed", title, caption, lambda: plot_curves(imputed(), steps[0], by=by, label=label))
    lattices = [graph.lattice for graph in system.places.values() if graph.lattice is not None]
    if lattices and len(lattices[0].coordinates) == 2 and len(steps) <= 1 and len(system.axes) == 1 + len(steps):

        def latest() -> pd.DataFrame:
            return imputed().groupby(lattices[0].coordinates).tail(12)

        caption = "The estimate in every cell, at up to twelve of the latest times."
        yield Output(
            "imputed",
            title,
            caption,
            lambda: plot_surface(latest(), *lattices[0].coordinates, by=steps, label=label, is_map=True),
        )
