"""From a model and a table to a checked fit."""

import os
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from spatiotorch.errors import InputError, NumericalError
from spatiotorch.flags import require_flags
from spatiotorch.laplace.module import Laplace, require_model_and_table
from spatiotorch.laplace.non_finite import why_not_finite
from spatiotorch.linalg import warm_up
from spatiotorch.linalg.memory import explaining_full_device
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.naming import Value
from spatiotorch.nn.parameter import Prior
from spatiotorch.results.fit import Fit
from spatiotorch.training.checks.checklist import concluded, warn_of_checks
from spatiotorch.training.defaults import MAX_STEPS
from spatiotorch.training.hooks import FitState, Hook, Progress
from spatiotorch.training.loop import run_loop
from spatiotorch.training.optim.information_newton import InformationNewton
from spatiotorch.training.optim.starts import choose_starts
from spatiotorch.training.preparing import prepared, usable_rows
from spatiotorch.training.tensorboard_log import TensorBoardLog, new_run_folder


@explaining_full_device()
def fit(
    model: LatentModel,
    table: pd.DataFrame,
    *,
    reml: bool | None = None,
    start: Mapping[str, Value] | None = None,
    fixed: Mapping[str, Value] | None = None,
    priors: Mapping[str, Prior] | None = None,
    standard_errors: bool = True,
    max_steps: int = MAX_STEPS,
    device: str | torch.device = "auto",
    log_dir: str | os.PathLike[str] | None = None,
    run_name: str | None = None,
    hparams: Mapping[str, Any] | None = None,
    progress: bool = True,
    callbacks: Sequence[Any] = (),
    logger: Any = None,
    ckpt_path: str | os.PathLike[str] | None = None,
) -> Fit:
    """Fit a copy of `model` to `table`, compute standard errors and run the convergence checklist.

    A model that has been set up or fitted keeps its levels and constants, and starts from its present values.

    Args:
        model: what to fit. It is not changed.
        table: a row for each observation.
        reml: integrate the coefficients out with the latent values. By default, as the model was set up, else not.
        start, fixed: values of parameters on their natural scale, by name.
        priors: log densities on the natural scale, or `torch.distributions` objects, by the parameter's name.
        standard_errors: False saves their cost, about half of the fit, and skips the check of the Hessian.
        max_steps: the most steps of the optimiser.
        device: "auto" is CUDA if there is one, else the CPU.
        log_dir: a folder for TensorBoard. Each fit is a run of its own there.
        run_name: the name of that run, which gets a number if it is taken. A fit that resumes continues its run.
        hparams: settings of your own, which loggers record beside the model's.
        progress: show a progress bar.
        callbacks: Lightning callbacks. They can monitor "objective".
        logger: a Lightning logger, or a list of them.
        ckpt_path: a file that Lightning's `ModelCheckpoint` wrote for the same model, from which the fit goes on.

    Returns:
        The fit, whose `summary()` says whether it can be relied on.
    """
    require_flags(reml=reml, standard_errors=standard_errors, progress=progress)
    require_model_and_table(model, table, "spatiotorch.fit")
    if max_steps < 0:
        raise InputError(f"max_steps must be zero or more, not {max_steps}.")
    if ckpt_path is not None and "://" not in str(ckpt_path) and not Path(ckpt_path).is_file():
        raise InputError(f"There is no checkpoint {ckpt_path}. Give the path of a file that ModelCheckpoint wrote.")
    callbacks, loggers = _as_list(callbacks), _as_list(logger or ())
    hooks = [callback for callback in callbacks if isinstance(callback, Hook)]
    callbacks = [callback for callback in callbacks if not isinstance(callback, Hook)]
    if needs_lightning := bool(callbacks or loggers or ckpt_path):
        from spatiotorch.training.trainer import run_trainer
    warm_up()
    began = time.perf_counter()
    table = usable_rows(model, table.copy() if model.prepare_table is None else model.prepare_table(table))
    model, groups = prepared(model, table, reml, start, fixed, priors)
    laplace = Laplace(model.to(resolve_device(device)), table)
    optimizer = InformationNewton(laplace, standard_errors=standard_errors)
    state = FitState(laplace, optimizer)

    with ExitStack() as stack:
        hooks += [Progress()] if progress else []
        for hook in hooks:
            stack.enter_context(closing(hook))
        is_resumed = sum(hook.restore(state) for hook in hooks) > 0 or ckpt_path is not None
        folder = None if log_dir is None else new_run_folder(Path(log_dir).expanduser(), run_name, ckpt_path)
        try:
            if max_steps > 0 and not is_resumed:
                choose_starts(laplace)
            if needs_lightning:
                outside = {"callbacks": callbacks, "loggers": loggers, "ckpt_path": ckpt_path, "hparams": hparams}
                run_trainer(state, hooks, max_steps, run_folder=folder, **outside)  # type: ignore[arg-type]
            else:
                hooks += [] if folder is None else [TensorBoardLog(folder, hparams)]
                run_loop(state, hooks, max_steps)
        except NumericalError as error:
            if optimizer.steps or not (cause := why_not_finite(laplace)):
                raise
            raise NumericalError(f"The model cannot be evaluated at its starting values. {cause}") from error
        on_images = time.perf_counter() - state.step_ended
        is_stopped = needs_lightning and state.step <= max_steps
        advice = "A callback stopped the fit: let it go on" if is_stopped else "Allow more steps with max_steps"
        result = concluded(laplace, optimizer, groups, advice)
        result.parameters  # noqa: B018 - the standard errors are part of the fit and of its time
        result.record.factorizations = laplace.engine.factorizations
        result.record.seconds["fit"] = time.perf_counter() - began - on_images
        for hook in hooks:
            hook.on_result(result, state.step)
    warn_of_checks(result)
    return result


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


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
