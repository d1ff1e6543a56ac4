"""The abundance index: I[t] = Σ over cells of area * density, without offsets."""

import numpy as np
import pandas as pd

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.components import by_component
from spatiotorch.analysis.results import beside
from spatiotorch.analysis.total_notes import TotalNotes
from spatiotorch.flags import require_flags
from spatiotorch.laplace.posterior import MEMORY_MB, Sums
from spatiotorch.nn.likelihoods.base import ONLY_ZEROS
from spatiotorch.nn.likelihoods.densities import density_limits
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import COUNTED_AS_ONE, NO_AREA, Cells
from spatiotorch.results.intervals import normal_quantile
from spatiotorch.results.row_arguments import Grouping, PerRow
from spatiotorch.training.optim.hessian import UNKNOWN
from spatiotorch.training.tensorboard_log import log_index

MOST_CORRECTION = 1.6  # a first-order correction by this factor falls 12% short of the mean


def abundance_index(
    fit: Fit,
    grid: pd.DataFrame,
    *,
    area: PerRow = NO_AREA,
    by: Grouping = (),
    bias_correct: bool = True,
    level: float = 0.95,
    memory_mb: float = MEMORY_MB,
) -> pd.DataFrame:
    """One row for each time, species and level of `by`. A grid with no time column is repeated for every time.

    `estimate` is the total at the mode of the latent values, which is too low because the density is convex in them.
    `bias_corrected` is its expectation to first order in their variance, and is the one to report. `log_se` is the
    standard error of the log of either, and `lower` to `upper` the interval around the corrected one if there is one.

    Args:
        area: each cell's area: a column, an expression, a number or a vector. Without one, each cell counts as 1.
        by: columns of the grid that divide it into regions, or a vector with each cell's region.
        memory_mb: about how much working memory to use; a larger grid is taken in parts.
    """
    require_flags(bias_correct=bias_correct)
    require_fit(fit)
    fit.require_standard_errors()
    index = index_of(fit, Cells.from_grid(fit.model, fit.table, grid, area, by), bias_correct, level, memory_mb)
    log_index(fit, index)
    return index


@by_component
def index_of(
    fit: Fit, cells: Cells, bias_correct: bool = True, level: float = 0.95, memory_mb: float = MEMORY_MB
) -> pd.DataFrame:
    reach, sums = normal_quantile(level), Sums(cells.sums(cells.area))
    totals = fit.posterior.totals(cells.table, [sums], bias_correct=bias_correct, memory_mb=memory_mb)
    assert totals.covariance is not None
    estimate = centre = totals.value.cpu().numpy()
    index = {"estimate": estimate}
    if totals.bias_corrected is not None:
        index["bias_corrected"] = centre = totals.bias_corrected.cpu().numpy()
    se = totals.covariance.diagonal().clamp_min(0).sqrt().cpu().numpy()
    positive, notes = (estimate > 0) & (centre > 0), TotalNotes(fit, cells, memory_mb)
    some = cells.table.iloc[np.unique(cells.codes, return_index=True)[1][:100]]
    extras = fit.model.extras(some, observed=False)
    has_sign, highest = density_limits(fit.model.likelihood, extras, len(some), fit.model.device)
    # The notes say why a value overflows.
    with np.errstate(all="ignore"):
        doubt = "too uncertain for the bias correction: the mean is too low and the interval unreliable"
        notes.add((estimate > 0) & (not has_sign) & (centre > MOST_CORRECTION * estimate), doubt)
        log_se = np.divide(se, estimate, out=np.full_like(se, np.nan), where=positive)
        # A total that the data drive to zero has no error on the log scale worth the name.
        log_se[log_se > UNKNOWN] = np.nan
        # A total that can be negative has a symmetric interval.
        positive &= not has_sign
        index["se"] = np.where(positive, log_se * centre, se)
        index["log_se"] = log_se
        index["lower"] = np.where(positive, centre * np.exp(-reach * log_se), centre - reach * se)
        index["upper"] = np.where(positive, centre * np.exp(reach * log_se), centre + reach * se)
        most = highest * np.bincount(cells.codes, cells.area)
        index["upper"] = np.where(index["upper"] > most, most, index["upper"])
    notes.add((estimate == 0) & [ONLY_ZEROS not in note for note in notes.notes], "total is zero")
    notes.add(np.full(len(estimate), cells.counts_cells), COUNTED_AS_ONE)
    return beside(cells.groups, {**index, "note": notes.of(index)})
