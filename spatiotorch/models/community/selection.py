"""How many regulating relations do the data support? Fit each rank of B, and compare them by AIC."""

import copy
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatiotorch.analysis.refits import finished, fit_quietly
from spatiotorch.errors import ConvergenceWarning, InputError, NumericalError
from spatiotorch.flags import require_flags
from spatiotorch.models.community.term import dynamics_of
from spatiotorch.nn.interactions.forms import interaction_matrix
from spatiotorch.nn.model import LatentModel
from spatiotorch.parallel import run_many
from spatiotorch.results.fit import Fit
from spatiotorch.tables import Levels

DIAGONAL = "diagonal"


@dataclass(frozen=True)
class RankSelection:
    """
    Attributes:
        table: for each `model`, its `rank`, `n_parameters`, `nll`, `aic`, `delta_aic` from the selected model,
            `converged`, `selected` and a `note` that says why it failed.
        fits: by the name in `model`: "rank 2" or "diagonal".
    """

    table: pd.DataFrame
    fits: dict[str, Fit]

    @property
    def best(self) -> Fit:
        """The fit with the lowest AIC among those that converged."""
        if not self.table["selected"].any():
            raise NumericalError("No rank converged, so none is selected. The table's notes say why.")
        return self.fits[self.table.loc[self.table["selected"], "model"].item()]


def select_rank(
    model: LatentModel,
    table: pd.DataFrame,
    ranks: Iterable[int] | None = None,
    *,
    diagonal: bool = True,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
    **options: Any,
) -> RankSelection:
    """Fit `model`, which is not set up, at each of `ranks`: by default from 0 to the number of species.

    Args:
        diagonal: also fit the paper's null model, in which B and the process covariance are both diagonal.
        options: for `spatiotorch.fit`, such as `standard_errors=False`. With `log_dir`, each rank is a run there.
    """
    require_flags(diagonal=diagonal, progress=progress)
    if not isinstance(model, LatentModel) or model.is_set_up or not isinstance(table, pd.DataFrame):
        raise InputError("select_rank takes a model that has not been set up or fitted, and then a data frame.")
    term = dynamics_of(model)
    if term.links is not None or not isinstance(term.form, str):
        raise InputError("With `links` or a module, B has no rank to select. Fit each version, and use compare.")
    if term.form == "diagonal":
        raise InputError("A diagonal interaction matrix has no rank to select. Use the form real, complex or cholesky.")
    species = [name for name in Levels(table, term.species).labels if name not in map(str, term.without)]
    wanted: dict[str, int | None] = {}
    for rank in range(len(species) + 1) if ranks is None else ranks:
        wanted[f"rank {rank}"] = interaction_matrix(species, rank, term.form, term.bounds).rank
    wanted |= {DIAGONAL: None} if diagonal else {}
    if not wanted:
        raise InputError("There is nothing to fit. Give at least one rank.")
    tasks = {name: (_with_rank(model, rank), table, options | {"run_name": name}) for name, rank in wanted.items()}
    outcomes = run_many(_run_rank, tasks, workers=workers, scheduler=scheduler, progress=progress)
    fits = finished(outcomes, "rank")
    rows = [_row(fits[name]) if name in fits else {"converged": False, "note": outcomes[name].error} for name in wanted]
    result = pd.DataFrame(rows).assign(model=list(wanted), rank=pd.array(list(wanted.values()), dtype="Int64"))
    return RankSelection(_compared(result), fits)


def _with_rank(model: LatentModel, rank: int | None) -> LatentModel:
    model = copy.deepcopy(model)
    term = dynamics_of(model)
    term.rank = rank
    if rank is None:
        term.form, term.process_covariance = "diagonal", "diagonal"
    return model


def _run_rank(task: tuple[LatentModel, pd.DataFrame, dict[str, Any]], _seed: int) -> Fit:
    model, table, options = task
    return fit_quietly(model, table, **options)


def _row(fit: Fit) -> dict[str, Any]:
    numbers = {"n_parameters": fit.n_parameters, "nll": fit.nll, "aic": fit.aic}
    return {**numbers, "converged": fit.converged, "note": fit.failures}


def _compared(result: pd.DataFrame) -> pd.DataFrame:
    eligible = result["aic"].where(result["converged"], np.inf)
    selected = (np.arange(len(result)) == eligible.argmin()) & result["converged"]
    lowest = eligible.min() if selected.any() else result["aic"].min()
    result = result.assign(delta_aic=result["aic"] - lowest, selected=selected)
    passed_over = ", ".join(result.loc[(result["delta_aic"] < 0) | result["aic"].isna(), "model"])
    if not selected.any():
        warnings.warn("No rank converged, so none is selected. See the notes.", ConvergenceWarning, stacklevel=3)
    elif passed_over:
        message = f"These may be better than the selected model, but did not converge: {passed_over}. See the notes."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result[["model", "rank", "n_parameters", "nll", "aic", "delta_aic", "converged", "selected", "note"]]
