"""From a model and a table to a checked fit."""

import functools
import gc
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from spatiotorch import linalg
from spatiotorch.errors import ConvergenceWarning, InputError
from spatiotorch.laplace.module import Laplace
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.naming import Value
from spatiotorch.nn.parameter import LogDensity
from spatiotorch.results.fit import Fit
from spatiotorch.training.checks.checklist import concluded
from spatiotorch.training.defaults import MAX_STEPS
from spatiotorch.training.optim.information_newton import InformationNewton
from spatiotorch.training.optim.starts import choose_starts
from spatiotorch.training.preparing import prepared


def fit(
    model: LatentModel,
    table: pd.DataFrame,
    *,
    reml: bool | None = None,
    start: Mapping[str, Value] | None = None,
    fixed: Mapping[str, Value] | None = None,
    priors: Mapping[str, LogDensity] | None = None,
    standard_errors: bool = True,
    max_steps: int = MAX_STEPS,
    device: str | torch.device = "auto",
    log_dir: str | Path | None = None,
    progress: bool = True,
    callbacks: Sequence[Any] = (),
) -> Fit:
    """Fit a copy of `model` to `table`, compute standard errors and run the convergence checklist.

    A model that has been set up or fitted keeps its levels and constants, and starts from its present values.

    Args:
        reml: integrate the coefficients out with the latent values. By default, as the model was set up, else not.
        start, fixed: values of parameters on their natural scale, by name.
        priors: log densities on the natural scale, by the parameter's name.
        standard_errors: False saves their cost, about half of the fit, and skips the check of the Hessian.
        device: "auto" is CUDA if there is one, else the CPU.
        log_dir: a folder for TensorBoard's events.
        callbacks: Lightning callbacks.
    """
    run_trainer = load_trainer()
    began = time.perf_counter()
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"The table must be a data frame, not a {type(table).__name__}. Use spatiotorch.read_table.")
    if max_steps < 0:
        raise InputError(f"max_steps must be zero or more, not {max_steps}.")
    table = table.copy()
    model, groups = prepared(model, table, reml, start, fixed, priors)
    model = model.to(resolve_device(device))

    laplace = Laplace(model, table)
    if max_steps > 0:
        choose_starts(laplace)
    optimizer = InformationNewton(laplace, standard_errors=standard_errors)
    on_images = run_trainer(
        laplace, optimizer, max_steps=max_steps, log_dir=log_dir, progress=progress, callbacks=callbacks
    )
    result = concluded(laplace, optimizer, groups)
    result.parameters  # noqa: B018 - the standard errors are part of the fit and of its time
    result.record.factorizations = laplace.engine.factorizations
    result.record.seconds["fit"] = time.perf_counter() - began - on_images
    if not result.converged:
        warnings.warn(f"The fit did not converge. {result.failures}", ConvergenceWarning, stacklevel=2)
    return result


@functools.cache
def load_trainer() -> Any:
    """Import Lightning and load the compiled loops, which takes seconds and is needed only to fit."""
    from spatiotorch.training.trainer import run_trainer

    linalg.warm_up()
    # The imports leave a full collection due, which would otherwise fall in the middle of the first fit.
    gc.collect()
    return run_trainer


def resolve_device(device: str | torch.device) -> torch.device:
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        chosen = torch.device(device)
    except RuntimeError:
        raise InputError(f"'{device}' is not a device. Use auto, cpu, cuda or cuda:N.") from None
    if chosen.type == "mps":
        raise InputError("Apple's MPS has no float64, which a fit needs. Use the CPU.")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise InputError(f"PyTorch finds {torch.cuda.device_count()} CUDA devices, so no '{device}'. Use cpu or auto.")
    return chosen
