"""Adds the density-dependent response of Thorson (2022) to a distribution model, after any first stage."""

import copy
import math
import warnings
from collections.abc import Mapping
from typing import Annotated, Any, Literal, get_args

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from spatiotorch import nn
from spatiotorch.analysis.total_notes import grid_notes, warn_of_grid
from spatiotorch.config.base_settings import Settings
from spatiotorch.config.recipe import Context, model_terms, predictor_position
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.laplace.posterior import Sums
from spatiotorch.messages import listing
from spatiotorch.nn.capabilities import spatial_precisions
from spatiotorch.nn.likelihoods.base import ONLY_ZEROS
from spatiotorch.nn.naming import Names
from spatiotorch.nn.precisions.coregionalised import Coregionalised
from spatiotorch.nn.terms.density_dependence import DensityResponse, Lagrange, TwoStage, sampled_times
from spatiotorch.nn.terms.temporal_effect import TemporalEffect
from spatiotorch.results.grid import Cells, cell_areas, model_times
from spatiotorch.results.row_arguments import PerRow
from spatiotorch.tables import Levels, column, has_column
from spatiotorch.training.checks.all_zero_groups import factor_columns, find_degenerate
from spatiotorch.training.fitting import fit

TERM = "density_dependence"
LAGRANGE_SD = 0.1

Method = Literal["temporal_effect", "two_stage", "lagrange"]


class DensityDependenceSettings(Settings):
    method: Method
    sd: float | None = Field(default=None, gt=0)
    part: str | None = None


DensityDependenceSetting = Annotated[
    DensityDependenceSettings,
    BeforeValidator(lambda value: value if isinstance(value, Mapping | Settings) else {"method": value}),
]


def with_response(
    model: nn.LatentModel,
    table: pd.DataFrame,
    method: Method = "temporal_effect",
    *,
    grid: pd.DataFrame | None = None,
    area: PerRow = 1,
    sd: float | None = None,
    part: str | None = None,
    **fit_options: Any,
) -> nn.LatentModel:
    """A copy of a model that is not yet set up, with the term `density_dependence`, to be fitted to `table`.

    The response field has the mesh and range of the model's spatial field, or else of its first field.

    Args:
        grid, area: for "two_stage" and "lagrange", the cells over which the index is summed.
        sd: for "lagrange", how far its series may lie from the log index; 0.1 by default.
        part: in a family with two predictors, the one that responds; by default the one that takes the offset.
        fit_options: arguments of `spatiotorch.fit` for the first stage.
    """
    if not isinstance(model, nn.LatentModel) or model.is_set_up:
        raise InputError("Add density dependence to an nn.LatentModel that has not been set up or fitted.")
    if method not in get_args(Method):
        raise InputError(f"The method must be one of {', '.join(get_args(Method))}, not {method!r}.")
    if sd is not None and not 0 < sd < math.inf:
        raise InputError(f"`sd` must be a positive number, such as {LAGRANGE_SD}, not {sd}.")
    settings = DensityDependenceSettings(method=method, sd=sd, part=part)
    if isinstance(grid, pd.DataFrame) and not isinstance(area, str):
        grid, area = grid.assign(area_=cell_areas(area, grid)), "area_"
    context = Context(grid=grid, area=str(area), fit_options=fit_options)
    return add_density_dependence(copy.deepcopy(model), settings, table, context)


def add_density_dependence(
    model: nn.LatentModel, settings: DensityDependenceSettings, table: pd.DataFrame, context: Context
) -> nn.LatentModel:
    """As `with_response`, but the result takes over the terms of `model`."""
    if model.time is None:
        raise InputError("Density dependence needs `time`, the column of years.")
    if model.species is not None:
        raise InputError("Density dependence is for one species. Fit each on its own.")
    if any(slot.key == TERM for slot in model.slots):
        raise InputError(f"The model has a term called '{TERM}' already.")
    if settings.sd is not None and settings.method != "lagrange":
        raise InputError(f"`sd` is the penalty of `lagrange`, and means nothing to `{settings.method}`. Remove it.")
    predictor = _responding_predictor(model.likelihood, settings.part)
    space = _space(model, predictor)
    sampled_times(table, model.time)

    term: DensityResponse
    if settings.method == "temporal_effect":
        # A table to simulate at has no response yet.
        if all(has_column(table, name) for name in model.response.columns):
            _refuse_infinite_years(copy.deepcopy(model).setup(table), table, settings.method)
        term = TemporalEffect(space, model.time, {slot.name: slot.term for slot in model.slots})
    else:
        term = _of_index(copy.deepcopy(model), space, settings, table, context)

    names = model.likelihood.predictors
    parts = {name: {s.key: s.term for s in model.slots if s.predictor == i} for i, name in enumerate(names)}
    parts[names[predictor]][TERM] = term
    weights = None if model.weights is None else model.weights.text
    return nn.LatentModel(model.response.text, model.likelihood, model_terms(parts), weights=weights, time=model.time)


def _responding_predictor(likelihood: nn.Likelihood, part: str | None) -> int:
    if part is None:
        return likelihood.offset_predictor
    if len(likelihood.predictors) == 1:
        raise InputError("`part` is for a family with two predictors, such as delta_gamma. Remove it.")
    return predictor_position(likelihood, part)


def _space(model: nn.LatentModel, predictor: int) -> nn.Precision:
    own = sorted((slot for slot in model.slots if slot.predictor == predictor), key=lambda slot: slot.key != "spatial")
    for space in (space for slot in own for space in spatial_precisions(slot.term)):
        if space.mesh is not None and space.size == space.mesh.n_vertices and not isinstance(space, Coregionalised):
            return space
    names = model.likelihood.predictors
    raise InputError(
        "The density-dependent response takes its mesh and range from another field, but "
        + ("the model has none" if len(names) == 1 else f"the part '{names[predictor]}' has none")
        + ". Add a spatial or a spatio-temporal field."
    )


def _refuse_infinite_years(plain: nn.LatentModel, table: pd.DataFrame, method: str) -> None:
    """One infinite year effect would make the centred covariate infinite in every year."""
    times = Levels(table, str(plain.time)).codes(table)
    is_linked = len(plain.likelihood.predictors) > 1 and not plain.likelihood.separable
    for group in find_degenerate(plain, table):
        is_a_year = np.array_equal(group.rows, np.flatnonzero(times == times[group.rows[0]]))
        # With no zeros the index is finite, and so is the sum of a Poisson-link family's predictors.
        is_infinite = group.reason == ONLY_ZEROS or (method == "temporal_effect" and not is_linked)
        if is_a_year and is_infinite and set(group.levels) <= factor_columns(plain):
            raise InputError(
                f"In '{plain.response.text}', {group}, so its year effect is infinite and `{method}` has no "
                "abundance to respond to. Leave it out with a query, or replace the factor by `time_varying: [1]`."
            )


def _of_index(
    plain: nn.LatentModel,
    space: nn.Precision,
    settings: DensityDependenceSettings,
    table: pd.DataFrame,
    context: Context,
) -> DensityResponse:
    if context.grid is None:
        raise InputError(
            f"`{settings.method}` responds to the abundance index, so it needs a `grid` of cells and their areas. "
            "Give one, or use `temporal_effect`."
        )
    plain.setup(table, reml=bool(context.fit_options.get("reml")))
    _refuse_infinite_years(plain, table, settings.method)
    time, grid = str(plain.time), context.grid
    if settings.method == "lagrange" and has_column(grid, time):
        # The penalty is part of the fit, which has no latent values for a grid's later years.
        modelled = Levels(pd.DataFrame({time: model_times(plain, table)}), time)
        grid = grid[modelled.codes(grid, unknown="allow") >= 0]
    cells = Cells.from_grid(plain, table, grid, context.area)
    if (absent := Levels(cells.table, time).codes(table, unknown="allow") < 0).any():
        raise InputError(
            f"`{settings.method}` needs the index at every sampled time, but the grid has no rows for {time} "
            f"{listing(Levels(table[absent], time).labels)}. Add them, or remove the grid's column '{time}'."
        )
    stage = context.files.remember("first stage", lambda: _first_stage(plain, table, cells, context))
    log_index = pd.Series(stage["log_index"], index=cells.groups["time"].tolist())
    if settings.method == "two_stage":
        return TwoStage(space, time, log_index, stage["failure"].tobytes().decode())
    needed = dict.fromkeys(str(column(cells.table, c).name) for c in plain.columns if has_column(cells.table, c))
    return Lagrange(space, time, log_index, cells.table[list(needed)], cells.area, settings.sd or LAGRANGE_SD)


def _first_stage(plain: nn.LatentModel, table: pd.DataFrame, cells: Cells, context: Context) -> dict[str, np.ndarray]:
    """The log index at the mode, with no bias correction, and the message of any failed check in UTF-8."""
    warn_of_grid(notes := grid_notes(plain, table, cells))
    options = {**context.fit_options, "standard_errors": False}
    for key in ("start", "fixed", "priors"):
        options[key] = {name: value for name, value in (options.get(key) or {}).items() if _has(plain, name)}
    with warnings.catch_warnings():
        # The second stage repeats what there is to say of the data, and reports a failure as its own.
        warnings.simplefilter("ignore", SpatiotorchWarning)
        first = fit(plain, table, **options)
    context.factorizations += first.record.factorizations
    sums = [Sums(cells.sums(cells.area))]
    totals = first.posterior.totals(cells.table, sums, covariance=False).value.cpu().numpy()
    if not np.isfinite(totals).all():
        raise InputError(f"The index of '{plain.response.text}' overflows. Check the grid: {'; '.join(notes)}.")
    if not (totals > 0).all():
        raise InputError(
            f"The index of '{plain.response.text}' is not positive at {plain.time} "
            f"{listing([str(t) for t in cells.groups['time'][~(totals > 0)]])}, so it has no logarithm. Model the "
            "density itself, with a family such as tweedie, or use `temporal_effect`."
        )
    failure = first.failures
    return {"log_index": np.log(totals), "failure": np.frombuffer(failure.encode(), dtype=np.uint8).copy()}


def _has(model: nn.LatentModel, parameter: str) -> bool:
    try:
        Names(model).find(parameter)
    except InputError:
        return False
    return True
