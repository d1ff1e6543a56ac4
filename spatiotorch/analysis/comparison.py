"""Models of the same observations side by side.

AIC = 2 nll + 2 p asks which model would best predict a new realisation of the latent values. The conditional AIC
(Zheng, Cadigan and Thorson 2024) asks which would best predict new observations of the same ones:

    cAIC = -2 Σ log p(y | f̂) + 2 (p + edf),    edf = Σ over rows of tr(W S),

with W a row's curvature and S the posterior covariance of its predictors. That edf is tr(H⁻¹ (H - Q)).
"""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.leave_one_out import local_expansions
from spatiotorch.analysis.scores import Scores, described_rows, mean_and_se, summarise_rows
from spatiotorch.errors import ConvergenceWarning, InputError, SpatiotorchWarning
from spatiotorch.flags import require_flags
from spatiotorch.nn.likelihoods.base import as_eta
from spatiotorch.nn.likelihoods.by_group import ByGroup
from spatiotorch.nn.likelihoods.exact import Exact
from spatiotorch.nn.likelihoods.support import Support
from spatiotorch.nn.precisions.flat import Flat
from spatiotorch.nn.terms.density_dependence import Lagrange
from spatiotorch.results.fit import Fit
from spatiotorch.tables import column


def compare(
    fits: Mapping[str, Fit], *, conditional: bool = True, scores: Mapping[str, Scores] | None = None
) -> pd.DataFrame:
    """One row for each `model`, best AIC first, with `delta_aic` and the Akaike `weight`.

    A fit that did not converge is listed last and has no delta or weight.

    Args:
        fits: by name, all of the same observations.
        conditional: add `edf`, the latent values' effective degrees of freedom, and the conditional AIC.
        scores: each model's `cross_validate` on the same folds, or its `leave_one_out`. Adds the mean held-out
            `log_density` and `rmse`, and `delta_log_density` from the best, with its paired standard error.
    """
    require_flags(conditional=conditional)
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("Give the fits by name, as in compare({'spatial': first, 'with trend': second}).")
    for fit in fits.values():
        require_fit(fit)
    (first, reference), *others = fits.items()
    for name, fit in others:
        if problem := _other_observations(reference, fit) or _other_likelihood(reference, fit):
            raise InputError(f"'{first}' and '{name}' cannot be compared: {problem}")
    _announce(fits)

    converged = np.array([fit.converged for fit in fits.values()])
    rows = [(name, fit.n_parameters, fit.nll, fit.aic) for name, fit in fits.items()]
    table = pd.DataFrame(rows, columns=["model", "n_parameters", "nll", "aic"])
    table["delta_aic"] = _above_least(table["aic"].where(converged))
    support = np.exp(-table["delta_aic"] / 2)
    table["weight"] = support / support.sum()
    if conditional:
        values, table["edf"] = zip(*map(conditional_aic, fits.values()), strict=True)
        table["conditional_aic"] = values
        table["delta_conditional_aic"] = _above_least(table["conditional_aic"].where(converged))
    if scores is not None:
        table = table.join(_held_out(fits, scores))
    table["converged"] = converged
    return table.sort_values(["converged", "aic"], ascending=[False, True], kind="stable", ignore_index=True)


@torch.no_grad()
def conditional_aic(fit: Fit) -> tuple[float, float]:
    """The conditional AIC and the edf in it. Exact observations have no conditional density, and give NaN."""
    likelihood = fit.model.likelihood
    if isinstance(likelihood, Exact):
        return np.nan, np.nan
    data = fit.model.observe(fit.table)
    mode, spread, _, curvature = local_expansions(fit.posterior, fit.table)
    edf = float((spread * curvature).sum())
    log_prob = likelihood.log_prob(data.y, as_eta(mode), **data.extras)
    total = float(log_prob.sum() if data.weights is None else log_prob @ data.weights)
    # Under REML the coefficients are latent values, and the edf counts them.
    return 2 * (len(fit.posterior.vector) + edf - total), edf


def _above_least(values: pd.Series) -> pd.Series:
    return values - values.min()


def _other_observations(one: Fit, other: Fit) -> str | None:
    if len(one.table) != len(other.table):
        return f"they were fitted to {len(one.table):,} and {len(other.table):,} rows. Fit both to the same rows."
    a, b = (described_rows(fit.model, fit.table).sort_values(["observed", "weight"]) for fit in (one, other))
    if not np.allclose(a["observed"], b["observed"], rtol=1e-10, atol=0):
        texts = dict.fromkeys(f"'{fit.model.response.text}'" for fit in (one, other))
        return f"the values of their responses, {' and '.join(texts)}, differ. Fit both to the same response and rows."
    if not np.allclose(a["weight"], b["weight"], rtol=1e-10, atol=0):
        return "their rows have different weights. Fit both with the same."
    # Equal responses may be chance, as with presences. Other labels alone may be a table that was read again.
    if sorted(map(str, one.table.index)) != sorted(map(str, other.table.index)):
        shared = [name for name in one.model.columns if name in other.model.columns]
        a, b = (pd.DataFrame({n: column(fit.table, n).astype(str).array for n in shared}) for fit in (one, other))
        if sorted(a.itertuples(index=False, name=None)) != sorted(b.itertuples(index=False, name=None)):
            return "they were fitted to different rows. Fit both to the same rows."
    return None


def _other_likelihood(one: Fit, other: Fit) -> str | None:
    if one.model.reml != other.model.reml:
        return "one was fitted by REML and the other by maximum likelihood. Fit both by maximum likelihood."
    if _lagrange_sd(one) != _lagrange_sd(other):
        return (
            "the penalty of `lagrange` has no normalising constant, so its likelihood is on another scale than that of "
            "another method or `sd`. Use `temporal_effect`, or compare their cross_validate scores."
        )
    # The same columns in other units would shift the restricted likelihood by a constant, so the values must agree.
    if one.model.reml:
        a, b = _integrated_columns(one), _integrated_columns(other)
        if not (len(a) == len(b) and all(np.isclose(a, values, rtol=1e-9).all(axis=1).any() for values in b)):
            return "their fixed effects differ, and REML likelihoods then do too. Fit both by maximum likelihood."
    return None


def _lagrange_sd(fit: Fit) -> list[float]:
    return [slot.term.penalty_sd for slot in fit.model.slots if isinstance(slot.term, Lagrange)]


def _rows_with_a_probability(fit: Fit) -> int:
    """How many rows have a probability and not a density: all counts, and the zeros of a Tweedie or delta family."""
    likelihood, is_zero = fit.model.likelihood, fit.model.response(fit.table) == 0
    support = np.full(len(fit.table), likelihood.support)
    if isinstance(likelihood, ByGroup):
        codes = likelihood.extras(fit.table)["group"].numpy()
        support = np.array([member.support for member in likelihood.members])[codes]
    return int(((support == Support.COUNT) | ((support == Support.NON_NEGATIVE) & is_zero)).sum())


def _integrated_columns(fit: Fit) -> np.ndarray:
    """For each coefficient that REML integrates out, its predictor and its design column, in an order of no row's."""
    y = fit.model.observe(fit.table).y.cpu().numpy()
    columns = [
        np.append(values[np.lexsort([values.round(9), y])], slot.predictor)
        for slot in fit.model.slots
        if isinstance(slot.term.precision, Flat)
        for values in slot.term.precision.project(fit.table).toarray().T
    ]
    return np.array(columns)


def _announce(fits: Mapping[str, Fit]) -> None:
    if failed := [f"'{name}'" for name, fit in fits.items() if not fit.converged]:
        message = f"Not converged, and so not ranked: {', '.join(failed)}. See the fit's summary."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if len({_rows_with_a_probability(fit) for fit in fits.values()}) > 1:
        warnings.warn(
            "Some of these families give counts or zeros a probability, where others give them a density. A "
            "probability and a density are on different scales, so the ranking may depend on the response's units.",
            SpatiotorchWarning,
            stacklevel=3,
        )


def _held_out(fits: Mapping[str, Fit], scores: Mapping[str, Scores]) -> pd.DataFrame:
    if not isinstance(scores, Mapping) or set(scores) != set(fits):
        raise InputError(f"`scores` must have the result of cross_validate for each of: {', '.join(map(str, fits))}.")
    aligned = {name: _aligned(name, fits[name], scores[name]) for name in fits}
    (first, reference), *others = aligned.items()
    for name, rows in others:
        same_rows = len(rows) == len(reference) and np.allclose(rows["observed"], reference["observed"], rtol=1e-10)
        if not (same_rows and np.array_equal(_fold_codes(rows), _fold_codes(reference))):
            raise InputError(f"'{first}' and '{name}' were scored on different folds. Use the same folds and seed.")
    common = np.logical_and.reduce([rows["scored"].to_numpy() for rows in aligned.values()])
    if not common.all():
        warnings.warn(
            f"The held-out columns cover only the {common.sum():,} of {len(common):,} rows that every model scored.",
            SpatiotorchWarning,
            stacklevel=3,
        )
    kept = [rows[common] for rows in aligned.values()]
    table = pd.DataFrame(map(summarise_rows, kept))
    best = kept[int(table["log_density"].fillna(-np.inf).argmax())]["log_density"].to_numpy()
    table[["delta_log_density", "delta_log_density_se"]] = [
        mean_and_se(rows["log_density"].to_numpy() - best, rows["weight"].to_numpy()) for rows in kept
    ]
    return table[["log_density", "log_density_se", "delta_log_density", "delta_log_density_se", "rmse"]]


def _aligned(name: str, fit: Fit, scores: Scores) -> pd.DataFrame:
    """The scored rows in an order that does not depend on the order in which the species were stacked."""
    if not isinstance(scores, Scores):
        raise InputError(f"The scores of '{name}' must come from cross_validate or leave_one_out.")
    rows, y = scores.rows, described_rows(fit.model, fit.table)["observed"].to_numpy()
    if rows["row"].max() >= len(y) or not np.array_equal(y[rows["row"].to_numpy()], rows["observed"]):
        raise InputError(f"The scores of '{name}' are of other observations than its fit.")
    if fit.table.attrs.get("stacked") and "species" in rows:
        return rows.iloc[np.argsort(rows["species"].astype(str).to_numpy(), kind="stable")]
    return rows


def _fold_codes(rows: pd.DataFrame) -> np.ndarray:
    return pd.factorize(rows["fold"])[0] if "fold" in rows else np.arange(len(rows))
