"""The table of parameters on their natural scale."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch

from spatiotorch.laplace.posterior import Posterior
from spatiotorch.nn.constraints import Constraint
from spatiotorch.nn.reporting import Report
from spatiotorch.results.intervals import normal_quantile


def parameter_table(
    posterior: Posterior, no_se: Mapping[str, str], standard_errors: bool, converged: bool = True
) -> pd.DataFrame:
    """Unless the fit `converged`, every row that has no note of its own says so."""
    report, vector = Report(posterior.model), posterior.vector
    with torch.no_grad():
        entries = report.entries(posterior.latent)
    estimate = posterior.delta(report.values)
    values, se = estimate.value.cpu().numpy(), estimate.se.cpu().numpy().copy()
    estimated = {
        (id(raw), position): name for (_, raw, position), name in zip(vector.entries, vector.names, strict=True)
    }
    notes = []
    for entry, error in zip(entries, se, strict=True):
        if entry.source is None:
            notes.append("not estimated" if standard_errors and error == 0 else "")
        else:
            name = estimated.get((id(entry.source[0]), entry.source[1]))
            notes.append("fixed" if name is None else no_se.get(name, ""))
    se[np.array([bool(note) or not standard_errors for note in notes], dtype=bool)] = np.nan
    limits = np.array([_interval(*row) for row in zip(values, se, (e.bounds for e in entries), strict=True)])
    lower, upper = limits.reshape(-1, 2).T
    notes = notes if converged else [note or "fit not converged" for note in notes]
    columns = {"estimate": values, "se": se, "lower": lower, "upper": upper, "note": notes}
    return pd.DataFrame(columns, index=pd.Index([entry.name for entry in entries], name="name"))


def _interval(value: float, se: float, bounds: Constraint | None) -> tuple[float, float]:
    """Symmetric on the conventional unbounded scale, so that it stays within the bounds."""
    reach = normal_quantile(0.95) * se
    if bounds is None or np.isinf(bounds.lower):
        return value - reach, value + reach
    point = torch.tensor(value, dtype=torch.float64)
    linked, spread = bounds.link(point), reach * torch.exp(-bounds.log_jacobian(point))
    return float(bounds.unlink(linked - spread)), float(bounds.unlink(linked + spread))
