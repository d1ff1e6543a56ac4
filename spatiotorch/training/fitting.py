"""From a model and a table to a checked fit."""

import copy
import functools
import gc
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from spatiotorch import linalg
from spatiotorch.errors import ConvergenceWarning, InputError
from spatiotorch.laplace.module import Laplace
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.naming import Value, set_parameters
from spatiotorch.nn.parameter import LogDensity
from spatiotorch.nn.precisions.flat import Flat
from spatiotorch.results.fit import Fit
from spatiotorch.results.record import Record
from spatiotorch.training.checks import convergence
from spatiotorch.training.checks.all_zero_groups import Degenerate, announce, find_degenerate
from spatiotorch.training.checks.overdispersion import overdispersion_checks
from spatiotorch.training.checks.separation import coefficient_check, require_informed_coefficients
from spatiotorch.training.defaults import MAX_STEPS
from spatiotorch.training.optim.information_newton import InformationNewton
from spatiotorch.training.optim.starts import choose_starts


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
    table, model = table.copy(), copy.deepcopy(model)
    if not model.is_set_up:
        model.setup(table, reml=bool(reml))
    elif reml is not None and reml != model.reml:
        raise InputError(f"The model was set up with reml={model.reml}. Build it again to fit with reml={reml}.")
    set_parameters(model, start, fixed, priors)
    require_informed_coefficients(model, table)
    groups = find_degenerate(model, table)
    announce(model, groups)
    model = (model if model.covers(table) else model.extended(table)).to(resolve_device(device))

    laplace = Laplace(model, table)
    if max_steps > 0:
        choose_starts(laplace)
    optimizer = InformationNewton(laplace, standard_errors=standard_errors)
    on_images = run_trainer(
        laplace, optimizer, max_steps=max_steps, log_dir=log_dir, progress=progress, callbacks=callbacks
    )
    result = _concluded(laplace, optimizer, groups)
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


def _concluded(laplace: Laplace, optimizer: InformationNewton, groups: list[Degenerate]) -> Fit:
    ran_out = not optimizer.finished
    optimizer.stop()
    vector, curvature, at = optimizer.objective.vector, optimizer.curvature, optimizer.at
    root = np.zeros((len(vector), 0)) if curvature is None else curvature.root
    posterior = laplace.engine.posterior(vector, torch.from_numpy(root))
    rough = copy.copy(posterior)
    rough.root = torch.from_numpy(optimizer.rough_root)
    coefficients, infinite = coefficient_check(rough if curvature is None else posterior, laplace.table, groups)
    reasons = {
        "not identified": np.zeros_like(infinite) if curvature is None else curvature.unidentified(),
        "infinite": infinite,
        "no effect": optimizer.without_effect,
        "boundary": optimizer.at_bound,
    }
    integrated = sum(slot.term.precision.size for slot in laplace.model.slots if isinstance(slot.term.precision, Flat))
    record = Record(
        objective=at.value,
        nll=float(at.nll),
        n_parameters=len(vector) + integrated,
        max_gradient=float(np.abs(at.gradient).max(initial=0)),
        standard_errors=curvature is not None,
        checks=[
            convergence.gradient_check(optimizer, ran_out),
            convergence.hessian_check(optimizer, infinite),
            convergence.boundary_check(optimizer),
            convergence.plausibility_check(optimizer),
            coefficients,
            *overdispersion_checks(posterior, laplace.table),
        ],
        no_se={vector.names[i]: reason for reason, chosen in reasons.items() for i in np.flatnonzero(chosen)},
        degenerate=[{"levels": group.levels, "reason": group.reason} for group in groups],
        steps=optimizer.steps,
        evaluations=optimizer.objective.evaluations,
        factorizations=0,
    )
    return Fit(laplace.table, posterior, record)
