"""What the Gaussian-process terms of a fit say: each species' response to each covariate, and their correlations."""

from collections.abc import Collection
from typing import TypeVar

import numpy as np
import pandas as pd
import torch
from scipy import special

from spatiotorch.analysis.arguments import require_fit, whole_number
from spatiotorch.analysis.results import wald
from spatiotorch.analysis.terms import term_values
from spatiotorch.analysis.zero_terms import INTERVAL, emptied, zero_parts
from spatiotorch.errors import InputError
from spatiotorch.nn.kernels.correlation import pair_indices
from spatiotorch.nn.kernels.species import Sharing
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.terms.coregionalised import BasisProcess, CoregionalisedTerm
from spatiotorch.nn.terms.gaussian_process import GaussianProcess
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import repeated
from spatiotorch.results.intervals import normal_quantile
from spatiotorch.tables import Levels, numeric_column

Process = GaussianProcess | CoregionalisedTerm
Kind = TypeVar("Kind")


def response_curves(
    fit: Fit, *, terms: str | Collection[str] | None = None, points: int = 100, level: float = 0.95
) -> pd.DataFrame:
    """Each term that reads one column, alone and on the scale of the link, for each of its species.

    The columns are `term`, `covariate`, `species`, `value` (in the column's own units) or `category`, `estimate`, `se`,
    `lower` and `upper`. The interval includes the uncertainty of the parameters. A response that is estimated as zero
    has none, and a column `note` then says so.
    """
    require_fit(fit)
    fit.warn_unless_converged()
    reach, points = normal_quantile(level), whole_number(points, "points", 2)
    parts: list[pd.DataFrame] = []
    reasons: list[str] = []
    for name, term in _chosen(curve_terms(fit.model), terms, "a Gaussian-process term of one column").items():
        (covariate,), sharing = term.inputs.columns, _sharing(term)
        own = fit.table[sharing.codes(fit.table) >= 0]
        is_factor = term.inputs.kernel == "categorical"
        if is_factor:
            rows = pd.DataFrame({covariate: Levels(own, covariate).values})
        else:
            values = numeric_column(own, covariate)
            rows = pd.DataFrame({covariate: np.linspace(values.min(), values.max(), points)})
        if sharing.column is not None:
            rows = repeated(rows, sharing.column, sharing.labels or []).reset_index(drop=True)
        columns = {
            "term": name,
            "covariate": covariate,
            "species": "" if sharing.column is None else rows[sharing.column],
            "value": np.nan if is_factor else rows[covariate],
            "category": rows[covariate].astype(str) if is_factor else "",
        }
        curve = term_values(fit, [name], rows, se=fit.record.standard_errors)
        parts.append(pd.DataFrame(columns | wald(*curve, reach)))
        reasons += map(zero_parts(fit, name).reason, parts[-1]["species"])
    return emptied(pd.concat(parts, ignore_index=True), reasons, INTERVAL)


def correlations(fit: Fit, *, terms: str | Collection[str] | None = None, level: float = 0.95) -> pd.DataFrame:
    """For each correlated term, a row for each pair of `species` and `other`: `estimate`, `se`, `lower`, `upper`.

    The interval is symmetric in atanh of the correlation. It is empty if the fit has no standard errors, and where the
    correlation is not estimated, as with a single factor. The estimate is empty too if the term is estimated as zero
    for either species, and a column `note` then says so.
    """
    require_fit(fit)
    fit.warn_unless_converged()
    reach, chosen = normal_quantile(level), _chosen(correlated_terms(fit.model), terms, "a correlated term")

    def pairs(_: object) -> torch.Tensor:
        matrices = [term.species.correlation() for term in chosen.values()]
        return torch.cat([matrix[pair_indices(len(matrix), matrix.device)] for matrix in matrices])

    found = fit.posterior.delta(pairs)
    names = [
        (name, earlier, later)
        for name, term in chosen.items()
        for j, later in enumerate(term.species.labels or [])
        for earlier in (term.species.labels or [])[:j]
    ]
    estimate, se = found.value.cpu().numpy().clip(-1, 1), found.se.cpu().numpy()
    se = np.where((se > 0) & (np.abs(estimate) < 1 - 1e-12), se, np.nan)
    centre, spread = special.logit((1 + estimate) / 2) / 2, reach * se / np.where(np.isnan(se), 1, 1 - estimate**2)
    table = pd.DataFrame(names, columns=["term", "species", "other"])
    table = table.assign(estimate=estimate, se=se, lower=np.tanh(centre - spread), upper=np.tanh(centre + spread))
    zero = {name: zero_parts(fit, name) for name in chosen}
    return emptied(table, [zero[name].reason(*pair) for name, *pair in names], ["estimate", *INTERVAL])


def curve_terms(model: LatentModel) -> dict[str, GaussianProcess | BasisProcess]:
    return {
        slot.name: slot.term
        for slot in model.slots
        if isinstance(slot.term, GaussianProcess | BasisProcess) and len(slot.term.inputs.columns) == 1
    }


def correlated_terms(model: LatentModel) -> dict[str, Process]:
    return {s.name: s.term for s in model.slots if isinstance(s.term, Process) and not s.term.species.is_diagonal}


def _sharing(term: Process) -> Sharing:
    return term.sharing if isinstance(term, GaussianProcess) else term.precision.sharing


def _chosen(known: dict[str, Kind], terms: str | Collection[str] | None, kind: str) -> dict[str, Kind]:
    names = list(known) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not known:
        raise InputError(f"This needs {kind}, and the model has none.")
    if not names or any(name not in known for name in names):
        raise InputError(f"Each of `terms` must be {kind}: {', '.join(known)}. Got {names}.")
    return {name: known[name] for name in names}
