"""Run one function over many named tasks."""

import os
from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar

from spatiotorch.errors import InputError
from spatiotorch.flags import require_flags
from spatiotorch.parallel.task import Outcome, task_seed

T = TypeVar("T")


def run_many(
    function: Callable[[T, int], Any],
    tasks: Mapping[str, T],
    *,
    workers: int | None = 1,
    scheduler: str | None = None,
    seed: int = 0,
    store: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> dict[str, Outcome]:
    """Call `function(task, seed)` for every task, and return the outcomes by name in the order of `tasks`.

    A task that raises, or whose worker dies, has its reason in `Outcome.error` and the rest go on. Warnings from
    the tasks are raised here once all have finished, each with its task's name.

    Args:
        workers: 1 runs in this process, more on that many local processes, None on one for each core.
        scheduler: the address of a dask.distributed scheduler, whose workers then run the tasks.
        seed: each task's seed comes from this and its name alone.
        store: a folder that keeps each result, which must be JSON data, as it finishes. A rerun skips the tasks
            whose function, inputs and seed are unchanged. Give files as `Path`s, so that their contents count.
        progress: show a progress bar on standard error, or in the notebook.
    """
    require_flags(progress=progress)
    # Imported here so that importing the library, as every worker must, does not pay for them.
    from joblib import cpu_count

    from spatiotorch.parallel.progress import ProgressBar
    from spatiotorch.parallel.store import Store
    from spatiotorch.parallel.workers import in_this_process, on_cluster, on_local_processes

    _check(function, tasks, workers, scheduler, seed)
    seeded = {name: (task, task_seed(int(seed), name)) for name, task in tasks.items()}
    stored = None if store is None else Store(Path(store), function, seeded)
    records = stored.finished() if stored else {}
    pending = {name: task for name, task in seeded.items() if name not in records}
    if not pending or (scheduler is None and workers == 1):
        finishing = in_this_process(function, pending)
    elif scheduler is None:
        finishing = on_local_processes(function, pending, workers or cpu_count())
    else:
        finishing = on_cluster(function, pending, scheduler)

    bar, failures = ProgressBar("Tasks", f"{len(records)}/{len(tasks)}") if progress else None, 0
    with closing(finishing), nullcontext() if bar is None else closing(bar):
        for name, record in finishing:
            records[name] = stored.keep(name, record) if stored else record
            failures += records[name].outcome.error is not None
            if bar is not None:
                failed = f" ({failures} failed)" if failures else ""
                bar.update(len(records) / len(tasks), f"{len(records)}/{len(tasks)}{failed}")

    for name in tasks:
        for warning in records[name].warnings:
            warning.repeat(name)
    return {name: records[name].outcome for name in tasks}


def _check(function: object, tasks: object, workers: object, scheduler: object, seed: object) -> None:
    if not callable(function):
        raise InputError(f"function must be callable as function(task, seed), not a {type(function).__name__}.")
    if not isinstance(tasks, Mapping) or not all(isinstance(name, str) for name in tasks):
        raise InputError("tasks must be a dict whose keys are names in text, as in {'fold 1': ..., 'fold 2': ...}.")
    if workers is not None and (not isinstance(workers, Integral) or int(workers) < 1):
        raise InputError(f"workers must be a whole number of at least 1, or None for all cores, not {workers!r}.")
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(f"scheduler must be an address such as 'tcp://HOST:8786', not {scheduler!r}.")
    if scheduler is not None and workers not in (1, None):
        raise InputError("Give workers or scheduler, not both: a scheduler uses the workers that have joined it.")
    if not isinstance(seed, Integral):
        raise InputError(f"seed must be a whole number, not {seed!r}.")
