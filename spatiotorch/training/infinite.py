"""Coefficients that run to infinity because some rows are fitted perfectly, as a year of only zeros is."""

import numpy as np
import pandas as pd

from spatiotorch.laplace.posterior import Posterior
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.tables import describe_rows
from spatiotorch.training.checks import Check
from spatiotorch.training.curvature import UNKNOWN
from spatiotorch.training.degenerate import Degenerate


def coefficient_check(posterior: Posterior, table: pd.DataFrame, groups: list[Degenerate]) -> tuple[Check, np.ndarray]:
    """The check, and which entries of θ are infinite.

    A wide standard error alone proves nothing, since the intercept beside raw years has one. The predictor must be
    unknown at some observation.
    """
    model, vector = posterior.model, posterior.vector
    wide = np.isinf(vector.step_limits) & (posterior.root.square().sum(1).sqrt().numpy() > UNKNOWN)
    lost = np.zeros(len(table), dtype=bool)
    if wide.any():
        data = model.observe(table)
        scale = model.likelihood.predictor_scale(data.y, **data.extras)
        fixed = [slot.name for slot in model.slots if isinstance(slot.term, Fixed)]
        _, covariance = posterior.predictors(table, terms=fixed)
        assert covariance is not None
        lost = (covariance.diagonal(dim1=1, dim2=2).amax(1) > (UNKNOWN * scale) ** 2).cpu().numpy()
    infinite = wide & lost.any()
    names = ", ".join(name for name, chosen in zip(vector.names, infinite, strict=True) if chosen)
    for group in groups:
        lost[group.rows] = False
    if lost.any():
        message = (
            f"No finite estimate exists for {names}: the covariates predict {describe_rows(table, lost)} perfectly. "
            "Merge rare levels, remove the covariate, or give the coefficient a prior."
        )
        return Check("coefficients", "failed", message), infinite
    if groups:
        limit = f" Taken to the limit, with no standard error: {names}." if names else ""
        return Check("coefficients", "note", f"In the data, {'; '.join(map(str, groups))}.{limit}"), infinite
    return Check("coefficients", "ok", "Every coefficient is finite."), infinite
