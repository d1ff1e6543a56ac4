"""Abundance in the times after the last survey, as the fitted dynamics carry it forward."""

from typing import Any

import numpy as np
import pandas as pd

from spatiotorch.analysis.arguments import require_fit, whole_number
from spatiotorch.analysis.index import index_of
from spatiotorch.domains.axis import Axis
from spatiotorch.errors import InputError
from spatiotorch.nn.capabilities import OverTime
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.dynamics import Species, Stages
from spatiotorch.nn.precisions.variables import Variables
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import NO_AREA, Cells, cell_areas, is_default, repeated
from spatiotorch.results.row_arguments import PerRow
from spatiotorch.tables import Levels, column, has_column


def forecast(
    fit: Fit,
    grid: pd.DataFrame | None,
    steps: int,
    *,
    area: PerRow = NO_AREA,
    covariates: pd.DataFrame | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Forecast each species' total, for any model with a term that runs over time.

    Args:
        fit: a fitted model with standard errors.
        grid: one row for each cell, with no time column; None for a model without space or covariates.
        steps: how many times to go past the last survey.
        area: each cell's area: a column, an expression, a number or a vector.
        covariates: a scenario, with a row for each of those times. Covariates that it lacks stay as in the grid. For
            futures that differ among cells, give `abundance_index` a grid with later times.
        level: of the interval, which covers future process errors and the parameters' errors.

    Returns:
        The table of `abundance_index`, for those times.
    """
    require_fit(fit)
    model, steps, axis = fit.model, whole_number(steps, "steps", 1), _time_axis(fit)
    fit.require_standard_errors()
    if grid is None:
        grid, area = pd.DataFrame(index=[0]), 1 if is_default(area) else area
    if not isinstance(grid, pd.DataFrame) or has_column(grid, axis.name):
        raise InputError(f"The grid must be a data frame with a row for each cell, and no column '{axis.name}'.")
    times, own = list(axis.after(fit.table, steps)), {"species": _species(model), "time": axis.name}
    # What the model does not know to be its time or species divides the totals as a region would.
    by = {name: key for key, name in own.items() if name is not None and name != getattr(model, key)}
    if covariates is None and not by:
        return index_of(fit, Cells.from_grid(model, fit.table, grid.assign(cell_=0), area, times=times), level=level)
    rows = repeated(grid, axis.name, times)
    if covariates is not None:
        rows = rows.assign(**_scenario(model, covariates, axis, times, len(grid)))
    if (species := own["species"]) in by and not has_column(rows, str(species)):
        rows = repeated(rows, str(species), Levels(fit.table, str(species)).values)
    area = area if is_default(area) else np.resize(cell_areas(area, grid), len(rows))
    return index_of(fit, Cells.from_grid(model, fit.table, rows, area, list(by)), level=level).rename(columns=by)


def _time_axis(fit: Fit) -> Axis:
    model = fit.model
    precisions = [module for module in model.modules() if isinstance(module, Precision)]
    found: dict[str, Precision] = {p.columns[0]: p for p in precisions if isinstance(p, OverTime)}
    if not found:
        raise InputError(
            "Nothing in this model carries one time to the next. Add an AR(1) or random-walk term, dynamics or lagged "
            "paths; or give `abundance_index` a grid with later times."
        )
    name = next(iter(found)) if model.time is None and len(found) == 1 else model.time
    if name is None or name not in found:
        options = " or ".join(f"time='{each}'" for each in found)
        raise InputError(f"A forecast runs along the model's time. Give the LatentModel {options}, and fit again.")
    if isinstance(axis := getattr(found[name], "axis", None), Axis):
        return axis
    steps = found[name].entries().set_axis([name], axis=1)
    return Axis.from_table(steps, name, step=steps[name].diff().iloc[-1] if steps[name].dtype.kind in "if" else 1)


def _species(model: LatentModel) -> str | None:
    return model.species or next((m.name for m in model.modules() if isinstance(m, Variables | Species)), None)


def _scenario(model: LatentModel, covariates: object, axis: Axis, times: list[Any], cells: int) -> dict[str, Any]:
    """Each covariate's column for the grid, repeated for every time."""
    if not isinstance(covariates, pd.DataFrame) or not has_column(covariates, axis.name):
        raise InputError(f"`covariates` must be a data frame with a column '{axis.name}' and a row for each time.")
    wanted = pd.DataFrame({axis.name: times})
    longer = axis.covering(wanted).covering(covariates)
    given = pd.Index(np.round((longer.scale.read(covariates, axis.name) - longer.first) / longer.step))
    if not given.is_unique or (rows := given.get_indexer(longer.positions(wanted))).min() < 0:
        raise InputError(f"`covariates` must have one row for each '{axis.name}' from {times[0]} to {times[-1]}.")
    if longer.positions(wanted)[0] < axis.size and any(isinstance(m, Stages) and m.covariates for m in model.modules()):
        raise InputError(
            f"The dynamics were fitted up to {axis.label(axis.size - 1)}, with covariates that a scenario cannot "
            "replace. Fit without those extra times."
        )
    time = column(covariates, axis.name).name
    return {str(name): own.iloc[rows].repeat(cells).array for name, own in covariates.items() if name != time}
