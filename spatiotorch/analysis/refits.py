"""What the analyses that fit a model many times have in common: folds, ranks and sets of paths."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch

from spatiotorch.errors import ConvergenceWarning, InputError, NumericalError
from spatiotorch.nn.model import LatentModel
from spatiotorch.parallel import Outcome
from spatiotorch.parallel.task import input_fault
from spatiotorch.results.fit import Fit
from spatiotorch.training import fitting


def fit_quietly(model: LatentModel, table: pd.DataFrame, **options: Any) -> Fit:
    """With no warning of a failed check: the caller puts `fit.failures` in its table, and warns once for all."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return fitting.fit(model, table, progress=False, **options)


def for_workers(model: LatentModel, device: str | torch.device | None = None) -> tuple[LatentModel, str]:
    """The model on the CPU, which any worker can receive, and the name of a device for each to resolve."""
    on_cpu = model if model.device.type == "cpu" else copy.deepcopy(model).cpu()
    return on_cpu, str(model.device if device is None else device)


def finished(outcomes: Mapping[str, Outcome], what: str) -> dict[str, Any]:
    """The values of the tasks that raised no error, of which there must be one."""
    values = {name: outcome.value for name, outcome in outcomes.items() if outcome.error is None}
    if not values:
        reason = str(next(iter(outcomes.values())).error)
        raise (NumericalError if input_fault(reason) is None else InputError)(f"No {what} could be fitted. {reason}")
    return values
