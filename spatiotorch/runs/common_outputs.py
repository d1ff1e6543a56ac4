"""The tables and figures that any model has: predictions, maps, residuals and effects. The index is the run's own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from spatiotorch import plots
from spatiotorch.analysis.components import components_of
from spatiotorch.analysis.effects import covariate_effects, covariates
from spatiotorch.analysis.residuals import residuals
from spatiotorch.analysis.terms import meshes, model_mesh
from spatiotorch.nn.likelihoods.base import Likelihood
from spatiotorch.nn.likelihoods.exact import Exact
from spatiotorch.plots.curves import MOST_PANELS
from spatiotorch.plots.model_maps import chosen_rows, field_layers, has_positions, predicted_maps
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import Cells
from spatiotorch.runs.inputs import RunInputs
from spatiotorch.runs.output import Output, slug
from spatiotorch.tables import Levels, column, has_column

# Maps of one quantity, over all species. Past this, evenly spaced times stand for the rest.
_MOST_MAPS = 48
_FEWEST_TIMES = 4
_MOST_EFFECTS = 24


def outputs(fit: Fit, inputs: RunInputs) -> Iterator[Output]:
    shared = _Shared(fit, inputs.grid)
    if model_mesh(fit.model) is not None:
        caption = "The triangles on which the fields are estimated, and the sampled sites."
        yield Output("mesh", "Mesh", caption, partial(plots.mesh_map, fit))
    yield from _predictions(shared)
    yield from _fields(fit)
    yield from _effects(shared)
    # A family of the user's own need not have a distribution function.
    if isinstance(fit.model.likelihood, Exact) or type(fit.model.likelihood).cdf is not Likelihood.cdf:
        yield from _residuals(shared)


class _Shared:
    """What several outputs need, each computed when the first of them asks."""

    def __init__(self, fit: Fit, grid: pd.DataFrame | None) -> None:
        self.fit, self.grid, self.se = fit, grid, fit.record.standard_errors

    @cached_property
    def cells(self) -> pd.DataFrame:
        assert self.grid is not None
        return Cells.from_grid(self.fit.model, self.fit.table, self.grid).table

    @cached_property
    def on_grid(self) -> pd.DataFrame:
        return self.fit.predict(self.cells, se=self.se, offset=False)

    @cached_property
    def residuals(self) -> pd.DataFrame:
        return residuals(self.fit)

    @cached_property
    def effects(self) -> list[pd.DataFrame]:
        return [covariate_effects(self.fit, name) for name in covariates(self.fit)]

    def labelled(self, table: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
        """`values` behind the columns of `table` that say which species, time and place each row is."""
        model = self.fit.model
        precisions = [slot.term.precision for slot in model.slots if slot.term.precision is not None]
        names = [model.species, model.time, *(name for precision in precisions for name in precision.columns)]
        names += ["x", "y"] if model_mesh(model) is None and has_positions(model, table) else []
        cells = [column(table, name) for name in names if name is not None and has_column(table, name)]
        labels = {cell.name: cell.array for cell in cells if cell.name not in values}
        return pd.DataFrame(labels | {name: values[name].array for name in values}, index=table.index)

    def at_observations(self) -> pd.DataFrame:
        fit = self.fit
        predicted = fit.predict(se=self.se)
        predicted.insert(0, "observed", fit.model.response(fit.table))
        return self.labelled(fit.table, predicted)

    def grid_table(self) -> pd.DataFrame:
        # The link's columns would double the size of a long file, and say little that these do not.
        return self.labelled(self.cells, self.on_grid.filter(regex="^(estimate|se|lower|upper)(_|$)"))

    def residual_table(self) -> pd.DataFrame:
        return self.labelled(self.fit.table, self.residuals[["observed", "expected", "residual"]])

    def grid_map(self, se: bool, times: list[Any] | None, species: Any) -> Figure:
        rows = chosen_rows(self.fit.model, self.cells, times, species)
        return predicted_maps(self.fit, self.cells[rows], self.on_grid[rows], se=se)

    def effect_table(self) -> pd.DataFrame:
        parts = []
        for table in self.effects:
            name = table.columns[0]
            parts.append(table.astype({name: object}).rename(columns={name: "value"}))
            parts[-1].insert(0, "covariate", name)
        return pd.concat(parts, ignore_index=True)


def _predictions(shared: _Shared) -> Iterator[Output]:
    fit = shared.fit
    caption = "Each observation with its fitted value, offsets included."
    yield Output("predictions", "Predictions at the observations", caption, shared.at_observations, in_report=False)
    if shared.grid is None:
        return
    caption = "The density in each cell of the grid, without offsets."
    yield Output("grid_predictions", "Predictions on the grid", caption, shared.grid_table, in_report=False)
    if not has_positions(fit.model, shared.grid) or components_of(fit):
        return
    for sheet in _sheets(fit, shared.cells):
        caption = "The density at the mode of the latent values, without offsets."
        yield sheet.output("map", "Predicted density", caption, partial(shared.grid_map, False))
        if shared.se:
            caption = "The uncertainty of the predicted density, from the latent values and the parameters together."
            yield sheet.output("map_se", "Standard error of the density", caption, partial(shared.grid_map, True))


def _fields(fit: Fit) -> Iterator[Output]:
    terms = list(meshes(fit.model))
    slugs = [slug(term) for term in terms]
    for number, (term, own) in enumerate(zip(terms, slugs, strict=True), 1):
        name = f"field_{own}" if slugs.count(own) == 1 else f"field_{number}_{own}"
        for sheet in _sheets(fit, field_layers(fit.model, term)):
            caption = "The estimated field around the samples, on the scale of the link."
            yield sheet.output(name, f"Field: {term}", caption, partial(plots.field_map, fit, term))


def _effects(shared: _Shared) -> Iterator[Output]:
    fit = shared.fit
    if not shared.se or not (names := covariates(fit)):
        return
    title = "Effects of the covariates"
    caption = (
        "The prediction along each covariate with its 95% interval. The other covariates are at their median or "
        "commonest level, and fields, random effects and offsets are left out. A column that is a polynomial in "
        "another, such as its square, moves with it."
    )
    yield Output("covariate_effects", title, caption, shared.effect_table, in_report=False)
    species = 1 if fit.model.species is None else len(Levels(fit.table, fit.model.species))
    if species <= MOST_PANELS:
        shown = max(1, _MOST_EFFECTS // species)
        caption += f" The first {shown} of {len(names)} are shown; the table has all." if len(names) > shown else ""
        yield Output("covariate_effects", title, caption, lambda: plots.effect_curves(*shared.effects[:shown]))


def _residuals(shared: _Shared) -> Iterator[Output]:
    fit = shared.fit
    exact = isinstance(fit.model.likelihood, Exact)
    kind = "Standardised leave-one-out residuals" if exact else "Randomised quantile residuals at one posterior draw"
    yield Output("residuals", "Residuals", f"{kind}.", shared.residual_table, in_report=False)

    def qq() -> Figure:
        many = "species" in shared.residuals and shared.residuals["species"].nunique() > MOST_PANELS
        return plots.residual_qq(shared.residuals[["residual"]] if many else shared.residuals)

    caption = f"{kind}. If the model is right they follow the line, and few leave the band."
    yield Output("residual_qq", "Residuals against the normal distribution", caption, qq)
    if has_positions(fit.model, fit.table):
        caption = "Patches of one colour are pattern that the model misses."
        for sheet in _sheets(fit, fit.table):
            yield sheet.output(
                "residual_map",
                "Residuals",
                caption,
                lambda **choice: plots.residual_map(fit, shared.residuals, **choice),
            )


@dataclass(frozen=True)
class _Sheet:
    """One figure of maps: of one species or all, at some times or all."""

    times: list[Any] | None
    note: str
    number: int
    species: Any

    def output(self, name: str, title: str, caption: str, draw: Callable[..., Figure]) -> Output:
        if self.species is not None:
            name, title = f"{name}_{self.number}_{slug(self.species)}", f"{title}, {self.species}"
        return Output(name, title, caption + self.note, partial(draw, times=self.times, species=self.species))


def _sheets(fit: Fit, table: pd.DataFrame) -> Iterator[_Sheet]:
    """A figure for each species, since their densities share no scale."""
    time, species = (n if n is not None and has_column(table, n) else None for n in (fit.model.time, fit.model.species))
    every: list[Any] = [None]
    codes = np.zeros(len(table), dtype=int)
    if species is not None:
        # In the order of the observations, so that a species has one number in the names of all its figures.
        every = list(dict.fromkeys([*Levels(fit.table, species).values, *Levels(table, species).values]))
        codes = Levels(table, species, order=every).codes(table)
    most = max(_FEWEST_TIMES, _MOST_MAPS // len(every))
    for code in np.unique(codes).tolist():
        own = every[code]
        times = [] if time is None else Levels(table[codes == code], time).values
        if len(times) <= most:
            yield _Sheet(None, "", code + 1, own)
        else:
            some = [times[i] for i in np.linspace(0, len(times) - 1, most).round().astype(int)]
            yield _Sheet(some, f" {most} of the {len(times)} times are shown.", code + 1, own)
