"""Cross-validation: each fold's rows are predicted by the model fitted without them.

A held-out row scores log ∫ p(y | f) N(f; m, V) df, with m and V those of its predictors in the fold's fit and the
parameters at that fit's estimates.
"""

import copy
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.conditioning import condition
from spatiotorch.analysis.folds import Fold, FoldSetting, make_folds, require_predictable
from spatiotorch.analysis.refits import fit_quietly, for_workers
from spatiotorch.analysis.scores import Scores, described_rows, score_names, score_rows, summarise_rows
from spatiotorch.errors import ConvergenceWarning, SpatiotorchWarning
from spatiotorch.flags import require_flags
from spatiotorch.messages import listing
from spatiotorch.nn.model import LatentModel
from spatiotorch.parallel import Outcome, run_many
from spatiotorch.results.fit import Fit
from spatiotorch.results.row_arguments import Grouping
from spatiotorch.training.checks.all_zero_groups import find_degenerate
from spatiotorch.training.fitting import resolve_device
from spatiotorch.training.tensorboard_log import log_scores


def cross_validate(
    fit: Fit,
    folds: FoldSetting = 10,
    *,
    group: Grouping | None = None,
    block: float | None = None,
    coordinates: Sequence[str] | None = None,
    ahead: int | None = None,
    refit: bool = True,
    seed: int = 0,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
    log_dir: str | os.PathLike[str] | None = None,
    device: str | torch.device | None = None,
) -> Scores:
    """Score a model on rows that it was not fitted to. Levels, times, constants and starting values come from `fit`.

    A fold that fails or does not converge draws a warning, is marked in `by_fold` and counts in no summary.

    Args:
        folds: the number of random folds, a column with a fold for each of its levels, or a label for each row.
        group: columns whose groups of rows, such as stations, go into the random folds whole; or a label for each row.
        block: the side of square blocks that go into the random folds whole, in the units of the mesh.
        coordinates: the columns that place the blocks, if not those of the mesh; or their values.
        ahead: leave the future out. Each of the last `folds` sampled times is predicted from the rows that are at
            least this many sampled times earlier.
        refit: False keeps the parameters of `fit` and finds only the latent values again. That is much faster and
            somewhat optimistic, since the parameters have seen every row.
        seed: decides the random folds. Models of one table get the same folds from the same seed.
        workers, scheduler: where the folds run, as in `run_many`.
        log_dir: a folder for TensorBoard, where each fold that is fitted again is a run, with its score.
        device: where each fold is computed, as its own worker resolves it; by default, the fit's device.
    """
    require_flags(refit=refit, progress=progress)
    require_fit(fit)
    model, table = fit.model, fit.table
    made = make_folds(model, table, folds, group=group, block=block, coordinates=coordinates, ahead=ahead, seed=seed)
    require_predictable(model, table, made)
    doubt = "" if refit or fit.converged else "The fit whose parameters are kept did not converge."
    sent, device = for_workers(model, device)
    tasks = {f"fold {fold.label}": _Task(sent, table, fold, refit, doubt, log_dir, device) for fold in made}
    outcomes = run_many(_run_fold, tasks, workers=workers, scheduler=scheduler, progress=progress)

    described, names = described_rows(model, table), score_names(model)
    parts, summaries = [], []
    for fold, outcome in zip(made, outcomes.values(), strict=True):
        result = _result(outcome, (len(fold.test), len(names)))
        rows = described.iloc[fold.test].assign(**_by_name(model, result.values))
        rows.insert(1, "fold", fold.label)
        parts.append(rows.assign(scored=result.converged))
        summaries.append(
            {"fold": fold.label, **summarise_rows(parts[-1]), "converged": result.converged, "note": result.note}
        )
    rows, by_fold = pd.concat(parts).sort_index(), pd.DataFrame(summaries)
    _announce(by_fold)
    if rows["scored"].all():
        _log_density(fit, rows)
    return Scores(rows.set_axis(table.index[rows["row"].to_numpy()]), by_fold)


@dataclass(frozen=True)
class _Task:
    model: LatentModel
    table: pd.DataFrame
    fold: Fold
    refit: bool
    doubt: str
    log_dir: str | os.PathLike[str] | None
    device: str


@dataclass(frozen=True)
class _Result:
    values: np.ndarray
    converged: bool
    note: str


def _run_fold(task: _Task, _seed: int) -> _Result:
    train, test = task.table.iloc[task.fold.train], task.table.iloc[task.fold.test]
    if task.refit:
        with warnings.catch_warnings():
            # It comes back as the fold's note, and then as one warning for all folds.
            warnings.filterwarnings("ignore", r"In '.*Those rows are kept", SpatiotorchWarning)
            logging = {"log_dir": task.log_dir, "run_name": f"fold {task.fold.label}"}
            fitted = fit_quietly(task.model, train, standard_errors=False, device=task.device, **logging)
        posterior, converged = fitted.posterior, fitted.converged
        notes = [fitted.failures, *_newly_degenerate(task, fitted.record.degenerate)]
    else:
        device = resolve_device(task.device)
        model = task.model if task.model.device == device else copy.deepcopy(task.model).to(device)
        posterior, converged, notes = condition(model, train), not task.doubt, [task.doubt]
    mean, covariance = posterior.predictors(test, uncertainty="latent")
    assert covariance is not None
    values = score_rows(posterior.model, test, mean, covariance)
    if task.refit and task.log_dir is not None:
        _log_density(fitted, described_rows(task.model, test).assign(**_by_name(task.model, values)))
    return _Result(values, converged, " ".join(filter(None, notes)))


def _by_name(model: LatentModel, values: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(score_names(model), values.T, strict=True))


def _log_density(fit: Fit, rows: pd.DataFrame) -> None:
    log_scores(fit, {"held_out_log_density": summarise_rows(rows.assign(scored=True))["log_density"]})


def _newly_degenerate(task: _Task, in_fold: list[dict[str, Any]]) -> list[str]:
    known = [group.levels for group in find_degenerate(task.model, task.table)] if in_fold else []
    return [
        f"Without this fold, {' and '.join(f'{name} {level}' for name, level in group['levels'].items())} "
        f"has {group['reason']}."
        for group in in_fold
        if group["levels"] not in known
    ]


def _result(outcome: Outcome, shape: tuple[int, int]) -> _Result:
    return outcome.value if outcome.error is None else _Result(np.full(shape, np.nan), False, outcome.error)


def _announce(by_fold: pd.DataFrame) -> None:
    def first_notes(folds: pd.DataFrame) -> str:
        return listing([f"Fold {row.fold}: {row.note}" for row in folds.itertuples()], 3, separator=" ")

    failed, noted = by_fold[~by_fold["converged"]], by_fold[by_fold["converged"] & (by_fold["note"] != "")]
    if len(failed):
        warnings.warn(
            f"{len(failed)} of {len(by_fold)} folds failed or did not converge, and the summaries leave their rows "
            f"out. See `by_fold`. {first_notes(failed)}",
            ConvergenceWarning,
            stacklevel=3,
        )
    if len(noted):
        warnings.warn(
            f"{first_notes(noted)} If such a group has a coefficient of its own, that is infinite, and the log density "
            "of its held-out rows is arbitrarily low. The RMSE is not affected. See `by_fold`.",
            SpatiotorchWarning,
            stacklevel=3,
        )
