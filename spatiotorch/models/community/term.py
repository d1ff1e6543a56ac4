"""Finding the community dynamics in a model, and estimating functions of its parameters."""

from collections.abc import Callable
from typing import cast, final

import numpy as np
import pandas as pd
from torch import Tensor

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.results import convergence_note
from spatiotorch.errors import InputError
from spatiotorch.nn.capabilities import Gompertz, HasInteractions
from spatiotorch.nn.interactions.base import host
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.terms.dynamics import Dynamics
from spatiotorch.results.fit import Fit
from spatiotorch.results.intervals import normal_quantile

NO_RANK = 1e-9  # a singular value of B that is zero but for rounding


def dynamics_of(model: LatentModel) -> Dynamics:
    terms = [slot.term for slot in model.slots if isinstance(slot.term, Dynamics)]
    if len(terms) != 1:
        raise InputError(f"This needs one nn.Dynamics, as `type: community` builds, but the model has {len(terms)}.")
    return terms[0]


def fitted_dynamics(fit: Fit) -> Dynamics:
    require_fit(fit)
    return dynamics_of(fit.model)


@final
class Community:
    """The one module of a fit that gives an interaction matrix. The methods read its present parameters."""

    def __init__(self, fit: Fit) -> None:
        require_fit(fit)
        owners = interaction_owners(fit.model)
        if len(owners) != 1:
            raise InputError(
                f"This needs one term with an interaction matrix, but the model has {len(owners)}. Such a term is an "
                "nn.Dynamics, a field with paths of lag 1 among variables, or a module that inherits HasInteractions."
            )
        ((self.term, self.owner),) = owners.items()
        fitted, matrix = self._now(), host(self.interactions())
        self.species, self.labels, self.caveat = list(fitted.species), list(map(str, fitted.species)), fitted.caveat
        self.rank = int(np.linalg.matrix_rank(matrix, tol=NO_RANK)) if fitted.rank is None else fitted.rank
        self.has_process, self.has_productivity = fitted.process_covariance is not None, fitted.productivity is not None
        self.form, self.bounds = "module", None
        if isinstance(self.owner, Dynamics):
            self.form, self.bounds = self.owner.interactions.form, self.owner.interactions.bounds
            self.labels = self.owner.levels.labels

    def interactions(self) -> Tensor:
        return self._now().interactions

    def process(self) -> Tensor:
        if (covariance := self._now().process_covariance) is None:
            raise InputError(f"'{self.term}' gives no covariance of independent process errors.")
        return covariance

    def productivity(self) -> Tensor:
        return cast(Tensor, self._now().productivity)

    def _now(self) -> Gompertz:
        return cast(Gompertz, self.owner.gompertz())


def interaction_owners(model: LatentModel) -> dict[str, HasInteractions]:
    """By the name of its term, the outermost module that gives an interaction matrix."""
    found = {
        slot.name: next((m for m in slot.term.modules() if isinstance(m, HasInteractions)), None)
        for slot in model.slots
    }
    return {name: owner for name, owner in found.items() if owner is not None and owner.gompertz() is not None}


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
