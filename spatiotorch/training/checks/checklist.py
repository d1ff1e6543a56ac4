"""From an optimiser that has stopped to a `Fit` with the result of every check."""

import copy

import numpy as np
import torch

from spatiotorch.laplace.module import Laplace
from spatiotorch.nn.precisions.flat import Flat
from spatiotorch.results.fit import Fit
from spatiotorch.results.record import Record
from spatiotorch.training.checks import convergence
from spatiotorch.training.checks.all_zero_groups import Degenerate
from spatiotorch.training.checks.overdispersion import overdispersion_checks
from spatiotorch.training.checks.separation import coefficient_check
from spatiotorch.training.optim.information_newton import InformationNewton


def concluded(laplace: Laplace, optimizer: InformationNewton, groups: list[Degenerate]) -> Fit:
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
        conventions=laplace.model.conventions,
    )
    return Fit(laplace.table, posterior, record)
