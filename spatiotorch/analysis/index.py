"""The abundance index: I[t] = Σ over cells of area * density, without offsets."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp
from pandas.api.types import is_numeric_dtype

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.results import beside, group_notes, joined
from spatiotorch.analysis.terms import density_columns
from spatiotorch.laplace.posterior import MEMORY_MB, Sums
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.nn.precisions.matern import MeshPrecision
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import Cells
from spatiotorch.results.intervals import normal_quantile
from spatiotorch.tables import column, has_column
from spatiotorch.training.checks.all_zero_groups import factor_columns
from spatiotorch.training.optim.hessian import UNKNOWN

MOST_EXTRAPOLATED = 0.2  # the share of a total, from cells unlike any sample, above which its note says so
MOST_CORRECTION = 1.6  # a first-order correction by this factor falls 12% short of the mean


def abundance_index(
    fit: Fit,
    grid: pd.DataFrame,
    *,
    area: str | float = 1,
    by: str | Sequence[str] = (),
    bias_correct: bool = True,
    level: float = 0.95,
    memory_mb: float = MEMORY_MB,
) -> pd.DataFrame:
    """One row for each time, species and level of `by`. A grid with no time column is repeated for every time.

    `estimate` is the total at the mode of the latent values, which is too low because the density is convex in them.
    `bias_corrected` is its expectation to first order in their variance, and is the one to report. `log_se` is the
    standard error of the log of either, and `lower` to `upper` the interval around the corrected one if there is one.

    Args:
        area: each cell's area: a column, an expression or a number.
        by: columns of the grid that divide it into regions.
        memory_mb: about how much working memory to use; a larger grid is taken in parts.
    """
    require_fit(fit)
    reach = normal_quantile(level)
    fit.require_standard_errors()
    cells = Cells.from_grid(fit.model, fit.table, grid, area, by)
    beyond, covariates = _beyond_the_data(fit, cells.table)
    sums = sp.vstack([cells.sums(cells.area), cells.sums(cells.area * beyond)], "csr")
    totals = fit.posterior.totals(cells.table, [Sums(sums)], bias_correct=bias_correct, memory_mb=memory_mb)
    assert totals.covariance is not None
    estimate, extrapolated = totals.value.cpu().numpy().reshape(2, -1)
    index, centre = {"estimate": estimate}, estimate
    if totals.bias_corrected is not None:
        index["bias_corrected"] = centre = totals.bias_corrected.cpu().numpy()[: len(estimate)]
    notes = group_notes(fit, cells.groups)
    for row in np.flatnonzero((estimate > 0) & (extrapolated > MOST_EXTRAPOLATED * estimate)):
        share = f"{extrapolated[row] / estimate[row]:.0%} lies beyond the sampled range of {' or '.join(covariates)}"
        notes[row] = joined(notes[row], share)
    for row in np.flatnonzero((estimate > 0) & (centre > MOST_CORRECTION * estimate)):
        doubt = "too uncertain for the bias correction: the mean is too low and the interval unreliable"
        notes[row] = joined(notes[row], doubt)
    se = totals.covariance.diagonal()[: len(estimate)].clamp_min(0).sqrt().cpu().numpy()
    positive = (estimate > 0) & (centre > 0)
    log_se = np.divide(se, estimate, out=np.full_like(se, np.nan), where=positive)
    # A total that the data drive to zero has no error on the log scale worth the name.
    log_se[log_se > UNKNOWN] = np.nan
    index["se"] = np.where(positive, log_se * centre, se)
    index["log_se"] = log_se
    index["lower"] = np.where(positive, centre * np.exp(-reach * log_se), centre - reach * se)
    index["upper"] = np.where(positive, centre * np.exp(reach * log_se), centre + reach * se)
    return beside(cells.groups, {**index, "note": notes})


def _beyond_the_data(fit: Fit, cells: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """The cells where a covariate is outside its range in the observations, and the covariates that are."""
    model = fit.model
    labels = {model.time, model.species, *factor_columns(model)}
    for module in model.modules():
        if isinstance(module, IID | MeshPrecision):
            labels.update(module.columns)
    beyond, covariates = np.zeros(len(cells), dtype=bool), []
    for name in (name for name in density_columns(model) if name not in labels and has_column(cells, name)):
        seen, wanted = column(fit.table, name), column(cells, name)
        if is_numeric_dtype(seen) and is_numeric_dtype(wanted):
            outside = ((wanted < seen.min()) | (wanted > seen.max())).to_numpy(dtype=bool, na_value=False)
            beyond |= outside
            covariates += [name] if outside.any() else []
    return beyond, covariates
