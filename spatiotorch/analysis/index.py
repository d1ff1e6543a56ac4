"""The abundance index: I[t] = Σ over cells of area * density, without offsets."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spatiotorch.laplace.posterior import MEMORY_MB, Sums
from spatiotorch.tables import Levels
from spatiotorch.training.cells import Cells
from spatiotorch.training.curvature import UNKNOWN
from spatiotorch.training.intervals import normal_quantile
from spatiotorch.training.result import Fit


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
    `bias_corrected` is its expectation, by the epsilon method, and is the one to report. `log_se` is the standard error
    of the log of either, and `lower` to `upper` the interval around the corrected one if there is one.

    Args:
        area: each cell's area: a column, an expression or a number.
        by: columns of the grid that divide it into regions.
        memory_mb: about how much working memory to use; a larger grid is taken in parts.
    """
    reach = normal_quantile(level)
    fit.require_standard_errors()
    cells = Cells.from_grid(fit.model, fit.table, grid, area, by)
    totals = fit.posterior.totals(
        cells.table, [Sums(cells.sums(cells.area))], bias_correct=bias_correct, memory_mb=memory_mb
    )
    assert totals.covariance is not None
    index = cells.groups.assign(estimate=totals.value.cpu().numpy())
    centre = estimate = index["estimate"].to_numpy()
    if totals.bias_corrected is not None:
        index["bias_corrected"] = centre = totals.bias_corrected.cpu().numpy()
    notes = group_notes(fit, cells.groups)
    se = totals.covariance.diagonal().clamp_min(0).sqrt().cpu().numpy()
    positive = (estimate > 0) & (centre > 0)
    log_se = np.divide(se, estimate, out=np.full_like(se, np.nan), where=positive)
    # A total that the data drive to zero has no error on the log scale worth the name.
    log_se[log_se > UNKNOWN] = np.nan
    index["se"] = np.where(positive, log_se * centre, se)
    index["log_se"] = log_se
    index["lower"] = np.where(positive, centre * np.exp(-reach * log_se), centre - reach * se)
    index["upper"] = np.where(positive, centre * np.exp(reach * log_se), centre + reach * se)
    return index.assign(note=notes)


def group_notes(fit: Fit, groups: pd.DataFrame) -> list[str]:
    """What a reader must know about each group's value: no samples, only zeros or none, or a fit that failed."""
    model = fit.model
    keys = {key: name for key, name in (("time", model.time), ("species", model.species)) if name is not None}
    named = groups[list(keys)].rename(columns=keys)
    levels = {name: Levels(fit.table, name) for name in keys.values()}
    codes = {name: level.codes(named, unknown="allow") for name, level in levels.items()}
    sampled = set(zip(*(level.codes(fit.table) for level in levels.values()), strict=True))
    notes = []
    for row in range(len(groups)):
        own = {name: levels[name].labels[code[row]] if code[row] >= 0 else None for name, code in codes.items()}
        found = [group["reason"] for group in fit.record.degenerate if group["levels"].items() <= own.items()]
        if keys and tuple(code[row] for code in codes.values()) not in sampled:
            found.append("not sampled")
        notes.append("; ".join(dict.fromkeys([*found, *([] if fit.converged else ["fit not converged"])])))
    return notes
