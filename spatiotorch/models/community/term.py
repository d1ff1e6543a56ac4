"""Finding the community dynamics in a model, and estimating functions of its parameters."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from torch import Tensor

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.results import convergence_note
from spatiotorch.errors import InputError
from spatiotorch.nn.interactions.base import host
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.terms.dynamics import Dynamics
from spatiotorch.results.fit import Fit
from spatiotorch.results.intervals import normal_quantile


def dynamics_of(model: LatentModel) -> Dynamics:
    terms = [slot.term for slot in model.slots if isinstance(slot.term, Dynamics)]
    if len(terms) != 1:
        raise InputError(f"This needs one nn.Dynamics, as `type: community` builds, but the model has {len(terms)}.")
    return terms[0]


def fitted_dynamics(fit: Fit) -> Dynamics:
    require_fit(fit)
    return dynamics_of(fit.model)


def estimated(fit: Fit, function: Callable[[], Tensor], level: float, *, log: bool = False) -> pd.DataFrame:
    """A row for each entry of a function of the parameters. With `log`, the interval keeps the estimate's sign."""
    result = fit.posterior.delta(lambda _: function())
    value, se = host(result.value).ravel(), host(result.se).ravel()
    # What only an estimate on a bound moves is left with rounding for a standard error.
    varies = se > 1e-7 * np.abs(value)
    notes = np.where(varies, "", "not estimated" if fit.record.standard_errors else "")
    se = np.where(varies, se, np.nan)
    reach = np.outer(normal_quantile(level) * se, [-1, 1])
    with np.errstate(over="ignore"):
        lower, upper = (value[:, None] * np.exp(reach / value[:, None]) if log else value[:, None] + reach).T
    note = convergence_note(fit) or notes.tolist()
    return pd.DataFrame({"estimate": value, "se": se, "lower": lower, "upper": upper, "note": note})
