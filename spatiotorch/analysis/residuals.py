"""Randomised quantile residuals at one draw of the latent values (Waagepetersen 2006).

If the model is right, the data and a posterior draw are distributed as the data and the true latent values, so the
residuals are independent and standard normal. At the mode they would be too small, since the mode follows the data.
"""

import pandas as pd
import torch

from spatiotorch.analysis.arguments import require_fit, seeded
from spatiotorch.analysis.leave_one_out import cavities
from spatiotorch.nn.likelihoods.base import as_eta
from spatiotorch.nn.likelihoods.densities import expected_response
from spatiotorch.nn.likelihoods.exact import Exact
from spatiotorch.nn.likelihoods.quantiles import quantile_residuals
from spatiotorch.results.fit import Fit
from spatiotorch.tables import column


@torch.no_grad()
def residuals(fit: Fit, *, seed: int = 0) -> pd.DataFrame:
    """`observed`, `expected` at the mode and `residual` for each observation, with its `time` and `species` if any.

    Exact observations have no error of their own. Theirs are standardised leave-one-out residuals, which are standard
    normal but not independent, and `expected` is then the prediction from the other rows.
    """
    require_fit(fit)
    fit.warn_unless_converged()
    model, table, generator = fit.model, fit.table, seeded(seed)
    likelihood, data = model.likelihood, model.observe(table)
    if isinstance(likelihood, Exact):
        mean, covariance, _ = cavities(fit)
        expected, residual = mean[:, 0], (data.y - mean[:, 0]) / covariance[:, 0, 0].sqrt()
    else:
        expected = expected_response(
            likelihood, as_eta(fit.posterior.predictors(table, uncertainty="none")[0]), data.extras
        )
        eta = as_eta(fit.posterior.sample_predictors(table, 1, generator)[0])
        residual = quantile_residuals(likelihood, data.y, eta, data.extras, generator)
    keys = {"time": model.time, "species": model.species}
    labels = {key: column(table, name).array for key, name in keys.items() if name is not None}
    values = {"observed": data.y, "expected": expected, "residual": residual}
    return pd.DataFrame(labels | {name: value.cpu().numpy() for name, value in values.items()}, index=table.index)
