"""The local trend zeta(s) of Barnett, Ward and Anderson (2021): a field that multiplies a straight line in time."""

import numpy as np
import pandas as pd

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.results import wald
from spatiotorch.analysis.terms import meshes, places_of, term_values
from spatiotorch.analysis.zero_terms import INTERVAL, emptied, zero_parts
from spatiotorch.errors import InputError
from spatiotorch.formulas.times import time_scale
from spatiotorch.laplace.posterior import MEMORY_MB
from spatiotorch.nn.capabilities import VariesBy
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import repeated
from spatiotorch.results.intervals import normal_quantile
from spatiotorch.tables import Levels, column, has_column


def trend_field(
    fit: Fit,
    grid: pd.DataFrame | None = None,
    *,
    term: str | None = None,
    level: float = 0.95,
    memory_mb: float = MEMORY_MB,
) -> pd.DataFrame:
    """The coordinates of each row of the grid, or of each observation, with `estimate`, `se`, `lower` and `upper`.

    The trend is the change in the predictor per unit of time, beyond what the year effects give everywhere. The unit is
    that of the time column, however the term centres or scales it. A trend that is estimated as zero has no interval,
    and a column `note` then says so. If each species has its own trend, a grid without species is repeated for each.

    Args:
        term: the trend's name, if the model has several, as the two parts of a delta model may.
    """
    name, reach = chosen_trend(fit, term), normal_quantile(level)
    fit.warn_unless_converged()
    given = fit.table if grid is None else grid
    places, keys = places_of(given, meshes(fit.model)[name]), grouping_columns(fit, name)
    places = places.assign(**{key: column(given, key).array for key in keys if has_column(given, key)})
    for key in (key for key in keys if key not in places):
        places = repeated(places, key, Levels(fit.table, key).values)
    time, value, slope = trend_terms(fit)[name]
    rows = places.assign(**{str(fit.model.time): time})
    estimate, se = term_values(fit, [name], rows, se=fit.record.standard_errors, memory_mb=memory_mb)
    field = places.assign(**wald(estimate * slope / value, None if se is None else se * abs(slope / value), reach))
    zero = zero_parts(fit, name)
    reasons = [zero.reason(*labels) for labels in field[keys].to_numpy()] if keys else zero.reason()
    return emptied(field, reasons, INTERVAL)


def grouping_columns(fit: Fit, term: str) -> list[str]:
    """The columns, such as the species, for each of whose levels the trend has a field."""
    precision = fit.model[term].precision
    assert precision is not None
    assert precision.mesh is not None
    return [name for name in dict.fromkeys(precision.columns) if name not in precision.mesh.coordinates]


def trend_terms(fit: Fit) -> dict[str, tuple[object, float, float]]:
    """The model's trend fields by name, each with a time, its multiplier's value then, and the multiplier's slope."""
    time, found = fit.model.time, {}
    for slot in fit.model.slots:
        term = slot.term
        if time is None or not isinstance(term, VariesBy) or term.precision is None or term.precision.mesh is None:
            continue
        if set(term.columns) - set(term.precision.columns) != {time}:
            continue
        times, first = np.unique(time_scale(fit.table, time).amounts(fit.table, time), return_index=True)
        values = term.multiplier(fit.table.iloc[first])
        if not np.ptp(values):
            continue
        slope = (values[-1] - values[0]) / (times[-1] - times[0])
        if np.abs(values[0] + slope * (times - times[0]) - values).max() <= 1e-8 * np.ptp(values):
            largest = np.abs(values).argmax()
            found[slot.name] = column(fit.table, time).iloc[first[largest]], float(values[largest]), float(slope)
    return found


def chosen_trend(fit: Fit, term: str | None) -> str:
    require_fit(fit)
    names = list(trend_terms(fit))
    if not names:
        raise InputError(
            "The model has no local trend: a spatial field times a straight line in its `time` column. Add "
            'spatially_varying: {trend: center(year)}, or nn.Field(matern, by="center(year)").'
        )
    if term in names or (term is None and len(names) == 1):
        return term or names[0]
    raise InputError(f"Give `term` as the name of one of the model's local trends: {', '.join(names)}.")
