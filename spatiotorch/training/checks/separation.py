"""Coefficients that run to infinity because some rows are fitted perfectly, as a year of only zeros is."""

from itertools import compress

import numpy as np
import pandas as pd

from spatiotorch.laplace.posterior import Posterior
from spatiotorch.nn.counted_rows import counted_rows
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.results.record import Check
from spatiotorch.tables import describe_rows
from spatiotorch.training.checks.all_zero_groups import Degenerate
from spatiotorch.training.optim.hessian import UNKNOWN


def coefficient_check(posterior: Posterior, table: pd.DataFrame, groups: list[Degenerate]) -> tuple[Check, np.ndarray]:
    """The check, and which entries of θ are infinite.

    A wide standard error alone proves nothing, since the intercept beside raw years has one. The predictor must be
    unknown at some observation.
    """
    model, vector = posterior.model, posterior.vector
    fixed = {slot.name: slot.term for slot in model.slots if isinstance(slot.term, Fixed)}
    wide = np.isinf(vector.step_limits) & (posterior.root.square().sum(1).sqrt().numpy() > UNKNOWN)
    suspects = list(compress(vector.names, wide))
    for name, term in fixed.items():
        if term.precision is not None:
            errors = term.coefficients.constraint.inverse(posterior.latent_se(name)).tolist()
            suspects += [
                f"{name}.{label}" for label, se in zip(term.formula.names, errors, strict=True) if se > UNKNOWN
            ]
    lost = np.zeros(len(table), dtype=bool)
    if suspects and fixed:
        data = model.observe(table[counted_rows(model, table)])
        scale = model.likelihood.predictor_scale(data.y, **data.extras)
        _, covariance = posterior.predictors(table, terms=list(fixed))
        assert covariance is not None
        lost = (~(covariance.diagonal(dim1=1, dim2=2).amax(1) < (UNKNOWN * scale) ** 2)).cpu().numpy()
        lost &= counted_rows(model, table)
    infinite, names = wide & lost.any(), ", ".join(suspects) if lost.any() else ""
    # Under REML the likelihood itself depends on how far such a coefficient has run, so nothing excuses it.
    for group in [] if model.reml else groups:
        lost[group.rows] = False
    if lost.any():
        prior = "fit without REML and give" if model.reml else "give"
        message = (
            f"No finite estimate exists for {names}: the covariates predict {describe_rows(table, lost)} perfectly. "
            f"Merge rare levels, remove the covariate, or {prior} the coefficient a prior."
        )
        return Check("coefficients", "failed", message), infinite
    if groups:
        limit = f" No finite estimate, and so no standard error: {names}." if names else ""
        return Check("coefficients", "note", f"In the data, {'; '.join(map(str, groups))}.{limit}"), infinite
    return Check("coefficients", "ok", "Every coefficient is finite."), infinite
