"""Which paths the data support: the model with each set of them, by AIC and by cross-validation."""

import copy
import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.comparison import compare
from spatiotorch.analysis.cross_validation import cross_validate
from spatiotorch.analysis.folds import FoldSetting, make_folds, require_predictable
from spatiotorch.analysis.refits import finished, fit_quietly, for_workers
from spatiotorch.analysis.scores import Scores
from spatiotorch.errors import ConvergenceWarning, InputError
from spatiotorch.flags import require_flags
from spatiotorch.models.graphical.system import System, path_terms
from spatiotorch.nn.model import LatentModel
from spatiotorch.parallel import run_many
from spatiotorch.results.fit import Fit

MOST_FOR_ALL_SETS = 6


@dataclass(frozen=True)
class PathComparison:
    """`table` is that of `compare`, with a `note` that says why any fit failed. The rest are by set."""

    table: pd.DataFrame
    fits: dict[str, Fit]
    scores: dict[str, Scores]


def compare_paths(
    fit: Fit,
    sets: Mapping[str, Sequence[str]] | None = None,
    *,
    folds: FoldSetting | None = 10,
    term: str | None = None,
    seed: int = 0,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> PathComparison:
    """Fit the model of `fit` again with each set of its estimated paths, and the others at zero.

    Args:
        sets: the names of the paths to keep, under a name for each set. By default every subset.
        folds: as in `cross_validate`, the same for every set; None for AIC alone.
        workers, scheduler: where the sets run, as in `run_many`.
    """
    require_flags(progress=progress)
    require_fit(fit)
    system = System(fit, term)
    names, path = system.precision.names, system.precision.path
    estimated = [] if path is None else list(itertools.compress(names, path.free.tolist()))
    if not estimated:
        raise InputError(
            "This fit has no estimated paths with names to compare. Give each path of interest a Coefficient; or, for "
            "a community or a module, fit each version and use spatiotorch.compare."
        )
    if folds is not None:
        # Folds that cannot be made or predicted are refused now, and not after fitting each set.
        require_predictable(fit.model, fit.table, make_folds(fit.model, fit.table, folds, seed=seed))
    model, device = for_workers(fit.model)
    tasks = {
        name: _Task(model, fit.table, system.term, [p for p in estimated if p not in kept], folds, seed, device)
        for name, kept in _checked(sets, estimated).items()
    }
    outcomes = run_many(_run_set, tasks, workers=workers, scheduler=scheduler, progress=progress)
    done = finished(outcomes, "set of paths")
    fits = {name: refitted for name, (refitted, _) in done.items()}
    scores = {name: own for name, (_, own) in done.items() if own is not None}
    table = compare(fits, scores=scores or None)
    table["note"] = [fits[name].failures for name in table["model"]]
    if errors := {name: outcome.error for name, outcome in outcomes.items() if name not in done}:
        warnings.warn(
            f"These sets could not be fitted: {', '.join(errors)}. See `note`.", ConvergenceWarning, stacklevel=2
        )
        failed = pd.DataFrame({"model": list(errors), "converged": False, "note": list(errors.values())})
        table = pd.concat([table, failed], ignore_index=True)
    return PathComparison(table, fits, scores)


@dataclass(frozen=True)
class _Task:
    model: LatentModel
    table: pd.DataFrame
    term: str
    removed: list[str]
    folds: FoldSetting | None
    seed: int
    device: str


def _run_set(task: _Task, _seed: int) -> tuple[Fit, Scores | None]:
    model = copy.deepcopy(task.model)
    precision = path_terms(model)[task.term]
    assert precision.path is not None
    for name in task.removed:
        precision.path.fix(0.0, precision.names.index(name))
    fit = fit_quietly(model, task.table, device=task.device)
    return fit, None if task.folds is None else cross_validate(fit, task.folds, seed=task.seed)


def _checked(sets: Mapping[str, Sequence[str]] | None, estimated: list[str]) -> Mapping[str, Sequence[str]]:
    if sets is None:
        if len(estimated) > MOST_FOR_ALL_SETS:
            raise InputError(f"{len(estimated)} paths have {2 ** len(estimated):,} subsets. Choose some with `sets`.")
        subsets = (kept for size in range(len(estimated) + 1) for kept in itertools.combinations(estimated, size))
        return {" + ".join(kept) or "no paths": kept for kept in subsets}
    if not isinstance(sets, Mapping) or not sets or any(isinstance(kept, str) for kept in sets.values()):
        raise InputError(f"Give `sets` as lists of paths by name, as in {{'none': [], 'all': {estimated}}}.")
    for name, kept in sets.items():
        if unknown := [path for path in kept if path not in estimated]:
            raise InputError(
                f"The set '{name}' lists '{unknown[0]}', but the estimated paths are {', '.join(estimated)}."
            )
    return sets
