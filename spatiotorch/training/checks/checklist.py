"""From an optimiser that has stopped to a `Fit` with the result of every check."""

import copy
import warnings

import numpy as np
import torch

from spatiotorch.errors import ConvergenceWarning, DiagnosticWarning
from spatiotorch.laplace.module import Laplace
from spatiotorch.nn.counted_rows import counted_rows
from spatiotorch.nn.precisions.flat import Flat
from spatiotorch.results.fit import Fit
from spatiotorch.results.record import Record
from spatiotorch.training.checks import convergence
from spatiotorch.training.checks.all_zero_groups import Degenerate
from spatiotorch.training.checks.family import family_checks
from spatiotorch.training.checks.mesh_resolution import mesh_checks
from spatiotorch.training.checks.prior_conflict import prior_checks
from spatiotorch.training.checks.separation import coefficient_check
from spatiotorch.training.checks.shared_coefficients import sharing_checks
from spatiotorch.training.optim.information_newton import InformationNewton

# These name a fault and its remedy, and so are warnings too. The other notes are only worth a look.
DIAGNOSTICS = ("overdispersion", "zeros", "priors", "shared coefficients")


def warn_of_checks(fit: Fit) -> None:
    if not fit.converged:
        warnings.warn(f"The fit did not converge. {fit.failures}", ConvergenceWarning, stacklevel=3)
    for check in fit.checks:
        if check.name in DIAGNOSTICS:
            warnings.warn(check.message, DiagnosticWarning, stacklevel=3)


def concluded(laplace: Laplace, optimizer: InformationNewton, groups: list[Degenerate], if_unfinished: str) -> Fit:
    """`if_unfinished` is the advice for an optimiser that was stopped before it had finished."""
    advice = "Try other starting values" if optimizer.finished else if_unfinished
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
            convergence.gradient_check(optimizer, advice),
            convergence.hessian_check(optimizer, infinite),
            convergence.boundary_check(optimizer),
            convergence.plausibility_check(optimizer),
            coefficients,
        ],
        no_se={vector.names[i]: reason for reason, chosen in reasons.items() for i in np.flatnonzero(chosen)},
        degenerate=[{"levels": group.levels, "reason": group.reason} for group in groups],
        steps=optimizer.steps,
        evaluations=optimizer.objective.evaluations,
        factorizations=0,
        conventions=laplace.model.conventions,
    )
    counted = laplace.table[counted_rows(laplace.model, laplace.table)]
    record.checks += sharing_checks(laplace.model, counted)
    # Away from the optimum, a poor fit says nothing of the model.
    if record.checks[0].status == "ok":
        record.checks += mesh_checks(posterior, counted) + family_checks(posterior, counted)
        record.checks += prior_checks(rough if curvature is None else posterior, laplace, at)
    return Fit(laplace.table, posterior, record)
