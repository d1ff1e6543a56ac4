"""Laplace leave-one-out (Vehtari, Mononen, Tolvanen, Sivula and Winther 2016), with the parameters held.

Let f̂ and S be the posterior mode and covariance of a row's predictors, and g and W the gradient and curvature of its
weighted -log p(y | f) there. Taking the row's quadratic approximation back out of the posterior leaves the cavity

    V = (S⁻¹ - W)⁻¹ = (I - S W)⁻¹ S,    m = f̂ + V g,

and the row scores log ∫ p(y | f) N(f; m, V) df. For a Gaussian likelihood this is exact.
"""

import copy
import warnings

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.conditioning import condition
from spatiotorch.analysis.predictive import row_slopes
from spatiotorch.analysis.scores import SUMMARY, Scores, described_rows, score_names, score_rows
from spatiotorch.errors import SpatiotorchWarning
from spatiotorch.laplace.posterior import Posterior
from spatiotorch.linalg import eigh
from spatiotorch.nn.likelihoods.exact import Exact
from spatiotorch.nn.likelihoods.gaussian_student import Gaussian
from spatiotorch.results.fit import Fit
from spatiotorch.tables import describe_rows

# The error given to exact observations, as a share of their spread. The cavity is then off by its square, relative to
# the variance of the data, and loses ten of sixteen digits to rounding; a smaller one would lose more.
_SLIGHT_ERROR = 1e-5
# Under this share of a row's posterior precision left in its cavity, what is left is rounding error.
_LEAST_LEFT = 1e-13


def leave_one_out(fit: Fit) -> Scores:
    """Score each row as if it had been left out, from the one fit. The parameters keep their estimates."""
    require_fit(fit)
    fit.warn_unless_converged()
    model, table = fit.model, fit.table
    mean, covariance, proper = cavities(fit)
    scored, names = proper.cpu().numpy(), score_names(model)
    values = np.full((len(table), len(names)), np.nan)
    if scored.any():
        values[scored] = score_rows(model, table[scored], mean[proper], covariance[proper])
    if not scored.all():
        warnings.warn(
            f"Leave-one-out cannot score {describe_rows(table, ~scored)}, and the summaries leave them out: without "
            "such a row, the others give its predictor no proper distribution. Use cross_validate.",
            SpatiotorchWarning,
            stacklevel=2,
        )
    rows = described_rows(model, table).assign(**dict(zip(names, values.T, strict=True)), scored=scored)
    return Scores(rows.set_axis(table.index), pd.DataFrame(columns=["fold", *SUMMARY, "converged", "note"]))


@torch.no_grad()
def cavities(fit: Fit) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's m (rows, k) and V (rows, k, k), and whether that V is a covariance."""
    posterior = _with_slight_error(fit) if isinstance(fit.model.likelihood, Exact) else fit.posterior
    mode, spread, gradient, curvature = local_expansions(posterior, fit.table)
    identity = torch.eye(mode.shape[1], dtype=mode.dtype, device=mode.device)
    variances, axes = eigh(spread)
    root = axes * variances.clamp_min(0).sqrt()[:, None]
    left, axes = eigh(identity - root.mT @ curvature @ root)
    proper = left[:, 0] > _LEAST_LEFT
    root = root @ axes / torch.where(proper[:, None], left, torch.nan).sqrt()[:, None]
    covariance = root @ root.mT
    return mode + (covariance * gradient[:, None]).sum(2), covariance, proper


@torch.no_grad()
def local_expansions(posterior: Posterior, table: pd.DataFrame) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """f̂, S, g and W for each row of the table that the posterior was fitted to."""
    data = posterior.model.observe(table)
    mode, spread = posterior.predictors(table, uncertainty="latent")
    assert spread is not None
    gradient, curvature = row_slopes(posterior.model.likelihood, data.y, mode, data.extras)
    if data.weights is not None:
        gradient, curvature = gradient * data.weights[:, None], curvature * data.weights[:, None, None]
    return mode, spread, gradient, curvature


def _with_slight_error(fit: Fit) -> Posterior:
    """An exact observation has no curvature to take back out, so its cavity is the limit of a Gaussian one's."""
    model, error = copy.deepcopy(fit.model), Gaussian()
    # One error must serve every row, so it is set by the variable of the smallest spread.
    rows = described_rows(model, fit.table)
    spreads = (
        rows.groupby("species", observed=True)["observed"].std() if "species" in rows else rows[["observed"]].std()
    )
    size = _SLIGHT_ERROR * (spreads[spreads > 0].min() if (spreads > 0).any() else 1.0)
    error.dispersion.suggest(size)
    error.dispersion.fix(size)
    model.likelihood = error.to(model.device)
    return condition(model, fit.table)
