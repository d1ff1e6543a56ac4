"""The local trend zeta(s) of Barnett, Ward and Anderson (2021): a field that multiplies a straight line in time."""

import numpy as np
import pandas as pd

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.results import wald
from spatiotorch.analysis.terms import meshes, places_of, term_values
from spatiotorch.analysis.zero_terms import INTERVAL, emptied, zero_parts
from spatiotorch.errors import InputError
from spatiotorch.laplace.posterior import MEMORY_MB
from spatiotorch.nn.terms.field import Field
from spatiotorch.results.fit import Fit
from spatiotorch.results.intervals import normal_quantile
from spatiotorch.tables import numeric_column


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
    and a column `note` then says so.

    Args:
        term: the trend's name, if the model has several, as the two parts of a delta model may.
    """
    name, reach = chosen_trend(fit, term), normal_quantile(level)
    fit.warn_unless_converged()
    places = places_of(fit.table if grid is None else grid, meshes(fit.model)[name])
    time, value, slope = trend_terms(fit)[name]
    rows = places.assign(**{str(fit.model.time): time})
    estimate, se = term_values(fit, [name], rows, se=fit.record.standard_errors, memory_mb=memory_mb)
    field = places.assign(**wald(estimate * slope / value, None if se is None else se * abs(slope / value), reach))
    return emptied(field, zero_parts(fit, name).reason(), INTERVAL)


def trend_terms(fit: Fit) -> dict[str, tuple[float, float, float]]:
    """The model's trend fields by name, each with a time, its multiplier's value then, and the multiplier's slope."""
    time, found = fit.model.time, {}
    for slot in fit.model.slots:
        term = slot.term
        if not isinstance(term, Field) or term.by is None or list(term.by.columns) != [time]:
            continue
        if time is None or term.precision.mesh is None or term.precision.columns != term.precision.mesh.coordinates:
            continue
        times, first = np.unique(numeric_column(fit.table, time), return_index=True)
        values = term.by(fit.table.iloc[first])
        if not np.ptp(values):
            continue
        slope = (values[-1] - values[0]) / (times[-1] - times[0])
        if np.abs(values[0] + slope * (times - times[0]) - values).max() <= 1e-8 * np.ptp(values):
            largest = np.abs(values).argmax()
            found[slot.name] = float(times[largest]), float(values[largest]), float(slope)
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
