"""How well held-out rows were predicted. With weights w, a score x is summarised as

    mean = Σ w x / Σ w,    se² = n / (n - 1) Σ w² (x - mean)² / (Σ w)²,

which takes the rows as independent.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.analysis.predictive import log_predictive_density
from spatiotorch.nn.likelihoods.base import as_eta
from spatiotorch.nn.likelihoods.densities import expected_response
from spatiotorch.nn.likelihoods.exact import Exact
from spatiotorch.nn.model import LatentModel
from spatiotorch.tables import column

SUMMARY = ["n", "log_density", "log_density_se", "plug_in", "plug_in_se", "rmse", "rmse_se"]


@dataclass(frozen=True, repr=False)
class Scores:
    """The result of `cross_validate` or `leave_one_out`. A higher `log_density` and a lower `rmse` are better.

    Attributes:
        rows: one for each held-out row, under the table's index: its position `row`, its `fold` and `species` if any,
            `observed`, `weight`, the held-out `link` with `link_se`, the expected response at that link `estimate`,
            `log_density` with the latent values integrated out, and `plug_in` with them at their mode. Summaries leave
            out the rows where `scored` is False.
        by_fold: the summary of each fold, with `converged` and a `note`.
    """

    rows: pd.DataFrame
    by_fold: pd.DataFrame

    @property
    def overall(self) -> pd.DataFrame:
        """One row: `n`, the means per row `log_density` and `plug_in`, and `rmse`, each with its standard error."""
        missing = int((~self.rows["scored"]).sum())
        note = f"{missing:,} of {len(self.rows):,} rows could not be scored and are left out" if missing else ""
        return pd.DataFrame([summarise_rows(self.rows)]).assign(note=note)

    @property
    def by_species(self) -> pd.DataFrame:
        """As `overall` for each species; empty for a model of one."""
        groups = self.rows.groupby("species", observed=True) if "species" in self.rows else []
        return pd.DataFrame(
            [{"species": s, **summarise_rows(rows)} for s, rows in groups], columns=["species", *SUMMARY]
        )

    @property
    def complete(self) -> bool:
        """Whether every held-out row counts in the summaries."""
        return bool(self.rows["scored"].all())

    @property
    def log_density(self) -> float:
        return summarise_rows(self.rows)["log_density"]

    @property
    def log_density_se(self) -> float:
        return summarise_rows(self.rows)["log_density_se"]

    @property
    def rmse(self) -> float:
        return summarise_rows(self.rows)["rmse"]

    def __repr__(self) -> str:
        (overall,) = self.overall.to_dict("records")
        text = "n={n}, log_density={log_density:.4f} ± {log_density_se:.4f}, rmse={rmse:.4g}".format(**overall)
        return f"Scores({text}{'' if self.complete else '; ' + overall['note']})"


def mean_and_se(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    values, weights = values[weights > 0], weights[weights > 0]
    if not (n := len(values)):
        return np.nan, np.nan
    shares = weights / weights.sum()
    mean = float(shares @ values)
    if n == 1 or not np.isfinite(mean):
        return mean, np.nan
    return mean, float(np.sqrt(n / (n - 1) * np.sum((shares * (values - mean)) ** 2)))


def summarise_rows(rows: pd.DataFrame) -> dict[str, float]:
    rows = rows[rows["scored"].to_numpy()]
    weights = rows["weight"].to_numpy()
    square, square_se = mean_and_se((rows["observed"] - rows["estimate"]).to_numpy() ** 2, weights)
    rmse = float(np.sqrt(square))
    densities = [x for name in ("log_density", "plug_in") for x in mean_and_se(rows[name].to_numpy(), weights)]
    return dict(zip(SUMMARY, [len(rows), *densities, rmse, square_se / (2 * rmse) if rmse else 0.0], strict=True))


def described_rows(model: LatentModel, table: pd.DataFrame) -> pd.DataFrame:
    """The columns of `Scores.rows` that need no prediction, indexed by position."""
    data = model.observe(table)
    rows = pd.DataFrame({"row": np.arange(len(table))})
    if model.species is not None:
        rows["species"] = column(table, model.species).array
    return rows.assign(
        observed=data.y.cpu().numpy(), weight=1.0 if data.weights is None else data.weights.cpu().numpy()
    )


def score_names(model: LatentModel) -> list[str]:
    names = model.likelihood.predictors
    links = ["link"] if len(names) == 1 else [f"link_{name}" for name in names]
    return [*(name for link in links for name in (link, f"{link}_se")), "estimate", "log_density", "plug_in"]


@torch.no_grad()
def score_rows(model: LatentModel, table: pd.DataFrame, mean: Tensor, covariance: Tensor) -> np.ndarray:
    """The columns `score_names` for rows whose predictors have this held-out mean and covariance."""
    likelihood, data, eta = model.likelihood, model.observe(table), as_eta(mean)
    links = torch.stack([mean, covariance.diagonal(dim1=1, dim2=2).clamp_min(0).sqrt()], 2).flatten(1)
    density = log_predictive_density(likelihood, data.y, mean, covariance, data.extras)
    # With no observation error, all the density at the mode lies at one point.
    exact = isinstance(likelihood, Exact)
    plug_in = torch.full_like(density, torch.nan) if exact else likelihood.log_prob(data.y, eta, **data.extras)
    return (
        torch.cat([links, torch.stack([expected_response(likelihood, eta, data.extras), density, plug_in], 1)], 1)
        .cpu()
        .numpy()
    )
