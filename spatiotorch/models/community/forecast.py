"""Each species' abundance in the times after the last survey, as the fitted dynamics carry it forward."""

import pandas as pd

from spatiotorch.analysis.arguments import whole_number
from spatiotorch.analysis.index import index_of
from spatiotorch.errors import InputError
from spatiotorch.models.community.term import fitted_dynamics
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import NO_AREA, Cells
from spatiotorch.results.row_arguments import PerRow
from spatiotorch.tables import has_column, numeric_column


def forecast(fit: Fit, grid: pd.DataFrame, steps: int, *, area: PerRow = NO_AREA, level: float = 0.95) -> pd.DataFrame:
    """`abundance_index` for so many steps ahead. Its interval covers future process errors and the parameters' errors.

    The grid has no time column, so covariates stay as they are. For other futures, give `abundance_index` or
    `Fit.predict` a grid with later times.
    """
    term, steps = fitted_dynamics(fit), whole_number(steps, "steps", 1)
    if (fit.model.time, fit.model.species) != (term.time, term.species):
        raise InputError(
            f"A forecast is by time and species. Give the LatentModel time='{term.time}' and species='{term.species}', "
            "as its Dynamics has, and fit again."
        )
    if not isinstance(grid, pd.DataFrame) or has_column(grid, term.time):
        raise InputError(f"The grid must be a data frame with a row for each cell, and no column '{term.time}'.")
    axis = term.steps.axis
    last = float(numeric_column(fit.table, term.time).max())
    times = axis.reaching(last + steps * axis.step).values[round((last - axis.first) / axis.step) + 1 :][:steps]
    fit.require_standard_errors()
    return index_of(fit, Cells.from_grid(fit.model, fit.table, grid, area, times=times.tolist()), level=level)
