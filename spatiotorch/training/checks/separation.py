"""Coefficients that run to infinity because some rows are fitted perfectly, as a year of only zeros is."""

from itertools import compress

import numpy as np
import pandas as pd

from spatiotorch.errors import InputError
from spatiotorch.formulas.collinearity import find_collinear
from spatiotorch.laplace.posterior import Posterior
from spatiotorch.messages import listing
from spatiotorch.nn.model import LatentModel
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
        data = model.observe(table)
        scale = model.likelihood.predictor_scale(data.y, **data.extras)
        _, covariance = posterior.predictors(table, terms=list(fixed))
        assert covariance is not None
        lost = (~(covariance.diagonal(dim1=1, dim2=2).amax(1) < (UNKNOWN * scale) ** 2)).cpu().numpy()
    infinite, names = wide & lost.any(), ", ".join(suspects) if lost.any() else ""
    # Under REML the likelihood itself depends on how far such a coefficient has run, so nothing excuses it.
    for group in [] if model.reml else groups:
        lost[group.rows] = False
    if lost.any():
        message = (
            f"No finite estimate exists for {names}: the covariates predict {describe_rows(table, lost)} perfectly. "
            "Merge rare levels, remove the covariate, or give the coefficient a prior."
        )
        return Check("coefficients", "failed", message), infinite
    if groups:
        limit = f" No finite estimate, and so no standard error: {names}." if names else ""
        return Check("coefficients", "note", f"In the data, {'; '.join(map(str, groups))}.{limit}"), infinite
    return Check("coefficients", "ok", "Every coefficient is finite."), infinite


def require_informed_coefficients(model: LatentModel, table: pd.DataFrame) -> None:
    """Refuse coefficients that were learnt from more rows than are now fitted, and that these say nothing about."""
    counted = table if model.weights is None else table[model.weights(table) > 0]
    for slot in model.slots:
        if isinstance(term := slot.term, Fixed) and len(counted) != term.rows_learnt and not term.coefficients.priors:
            free = (term.coefficients.free.cpu().numpy()) | (term.precision is not None)
            names = list(compress(term.formula.names, free))
            if findings := find_collinear(term.formula(counted)[:, free], names):
                raise InputError(
                    f"In these rows, leaving out any of weight zero, {listing(findings, separator='; ')}. Those "
                    f"coefficients of '{slot.name}' cannot be estimated. Build the model again for the rows that "
                    "count, or fix them."
                )
