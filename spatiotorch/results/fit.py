"""A fitted model."""

import os
import sys
import warnings
from collections.abc import Callable, Collection
from functools import cached_property
from pathlib import Path

import pandas as pd
from torch import Tensor

from spatiotorch.errors import ConvergenceWarning, InputError
from spatiotorch.flags import require_flags
from spatiotorch.laplace.posterior import MEMORY_MB, Estimate, Latent, Posterior
from spatiotorch.nn.model import LatentModel
from spatiotorch.results.grid import in_coordinates_of
from spatiotorch.results.parameter_table import parameter_table
from spatiotorch.results.prediction import prediction_table
from spatiotorch.results.record import Check, Record
from spatiotorch.results.row_arguments import PerRow
from spatiotorch.results.saving import Origin, write_fit
from spatiotorch.results.summary import Summary, model_line, summarised


class Fit:
    """What `spatiotorch.fit` returns.

    Attributes:
        model: the fitted copy of the model. Do not change its parameters; fit it again instead.
        table: the observations.
        posterior: the uncertainty of the latent values and parameters, on which analyses build.
        origin: the config and its files, if the fit came from one.
    """

    def __init__(self, table: pd.DataFrame, posterior: Posterior, record: Record) -> None:
        self.model: LatentModel = posterior.model
        self.table, self.posterior, self.record = table, posterior, record
        self.origin: Origin | None = None

    @property
    def objective(self) -> float:
        """What was minimised: `nll`, less any log priors and their Jacobians."""
        return self.record.objective

    @property
    def nll(self) -> float:
        """The negative log marginal likelihood."""
        return self.record.nll

    @property
    def n_parameters(self) -> int:
        """Those that were estimated, with any on a bound and any coefficients that REML integrated out."""
        return self.record.n_parameters

    @property
    def aic(self) -> float:
        return 2 * self.nll + 2 * self.n_parameters

    @property
    def checks(self) -> list[Check]:
        return self.record.checks

    @property
    def converged(self) -> bool:
        return all(check.status != "failed" for check in self.checks)

    @property
    def failures(self) -> str:
        """What the failed checks say."""
        return " ".join(check.message for check in self.checks if check.status == "failed")

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """By `name`, on the natural scale: `estimate`, `se`, a 95% interval `lower` to `upper`, and a `note`."""
        return parameter_table(self.posterior, self.record.no_se, self.record.standard_errors, self.converged)

    def predict(
        self,
        table: pd.DataFrame | None = None,
        *,
        se: bool = False,
        offset: bool | PerRow = True,
        terms: Collection[str] | None = None,
        level: float = 0.95,
        memory_mb: float = MEMORY_MB,
    ) -> pd.DataFrame:
        """One row for each row of `table`, or of the observations, under the same index.

        The columns are `link` (or `link_<predictor>` for each of several) and `estimate`, the density at the mode.
        A family with a vector mean has `estimate_<label>` for each entry, and likewise its errors.

        Args:
            se: add `link_se`, `se`, and an interval `lower` to `upper`, for latent values and parameters together.
            offset: False leaves offsets out, which gives the density per unit of effort. A column, an expression or
                a vector replaces them.
            terms: add up only these terms.
            memory_mb: about how much working memory to use; a longer table is taken in parts.
        """
        require_flags(se=se)
        if se:
            self.require_standard_errors()
        self.warn_unless_converged()
        rows = self.table if table is None else in_coordinates_of(self.model, self.table, table)
        return prediction_table(self.posterior, rows, se, offset, terms, level, memory_mb)

    def latent(self, term: str, *, se: bool = True) -> pd.DataFrame:
        """A term's own values, such as a field at the mesh vertices or the random intercepts, with `estimate`, `se`."""
        require_flags(se=se)
        precision = self.model[term].precision
        if term not in self.posterior.latent:
            raise InputError(f"'{term}' has no latent values. These terms have: {', '.join(self.posterior.latent)}.")
        self.warn_unless_converged()
        # An exact Gaussian process has no precision: its latent values are those at the observed rows.
        entries = pd.DataFrame(index=self.table.index) if precision is None else precision.entries()
        table = entries.assign(estimate=self.posterior.latent[term].cpu().numpy())
        if se:
            self.require_standard_errors()
            table["se"] = self.posterior.latent_se(term).cpu().numpy()
        return table

    def derive(self, function: Callable[[Latent], Tensor]) -> Estimate:
        """Any differentiable function of the latent values and parameters, with `value`, `se` and `covariance`.

        `function` is given the latent values by term, and reads parameters from the modules of `fit.model`.
        """
        self.require_standard_errors()
        self.warn_unless_converged()
        return self.posterior.delta(function)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit and its observations to a folder, whole or not at all, for `spatiotorch.load`."""
        require_flags(overwrite=overwrite)
        write_fit(Path(path).expanduser(), self.table, self.posterior, self.record, self.origin, overwrite)

    def require_standard_errors(self) -> None:
        if not self.record.standard_errors:
            raise InputError("This fit has no standard errors. Fit again without standard_errors=False.")

    def warn_unless_converged(self) -> None:
        """For any result that has no `note` column in which to say so."""
        if not self.converged:
            message = "The fit did not converge, so its results cannot be relied on. See its summary."
            warnings.warn(message, ConvergenceWarning, stacklevel=_callers_level())

    def summary(self) -> str:
        """Describe the fit: the model in a line, the verdict, its size, its parameters and the checklist.

        Returns:
            Text, which a notebook shows as tables.
        """
        return self._summary()

    def _summary(self) -> Summary:
        latent = sum(len(values) for values in self.posterior.latent.values())
        size = [
            f"{len(self.table):,} observations, {latent:,} latent values, {self.n_parameters} parameters",
            f"Negative log likelihood {self.nll:.3f}, AIC {self.aic:.2f}",
        ]
        return summarised(model_line(self.model, self.table), size, self.parameters, self.checks)

    def _repr_html_(self) -> str | None:
        return self._summary()._repr_html_()

    def __repr__(self) -> str:
        return f"Fit({self.model.response.text!r}, nll={self.nll:.4f}, converged={self.converged})"


def _callers_level() -> int:
    """The `stacklevel` of the user's own line, at which Python shows a warning once however many steps repeat it."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(("spatiotorch.", "torch.")):
        level, frame = level + 1, frame.f_back
    return level
