"""The convergence checklist, in plain words."""

from itertools import compress

import numpy as np

from spatiotorch.messages import listing
from spatiotorch.nn.constraints import Scale
from spatiotorch.nn.naming import Names
from spatiotorch.nn.parameter import Module, Parameter
from spatiotorch.nn.precisions.range_floor import Resolvable
from spatiotorch.results.record import Check
from spatiotorch.training.optim.information_newton import CLOSE_ENOUGH, InformationNewton


def gradient_check(optimizer: InformationNewton, advice: str) -> Check:
    distance = np.sqrt(optimizer.decrement)
    if optimizer.decrement <= CLOSE_ENOUGH:
        return Check(
            "gradient", "ok", f"The gradient is near zero: the optimum is {distance:.0e} standard errors away."
        )
    gradient = np.abs(optimizer.at.gradient)
    return Check(
        "gradient",
        "failed",
        f"The gradient is not zero: the optimum may be {distance:.2g} standard errors away, and the steepest parameter "
        f"is {optimizer.objective.vector.names[int(gradient.argmax())]}. {advice}, or simplify the model.",
    )


def hessian_check(optimizer: InformationNewton, infinite: np.ndarray) -> Check:
    """Coefficients that are `infinite` have a check of their own."""
    curvature = optimizer.curvature
    if curvature is None:
        return Check("hessian", "note", "The Hessian was not computed, so there are no standard errors.")
    if not curvature.flat.any():
        return Check("hessian", "ok", "The Hessian is positive definite: the data determine every parameter.")
    if not (curvature.is_saddle or (curvature.unidentified() & ~infinite).any()):
        return Check("hessian", "ok", "The Hessian is positive definite but for coefficients with no finite estimate.")
    names = _listed(optimizer, curvature.unidentified())
    shape = "still falls" if curvature.is_saddle else "is flat"
    return Check(
        "hessian",
        "failed",
        f"The Hessian is not positive definite: the objective {shape} in a direction made up of {names}. "
        "The data cannot determine these. Fix one, give it a prior, or remove its term.",
    )


def boundary_check(optimizer: InformationNewton) -> Check:
    if not optimizer.at_bound.any():
        return Check("boundary", "ok", "No variance is zero, and no other estimate is on a bound.")
    owners = [named.item for named, _, _ in optimizer.objective.vector.entries]
    is_sd = np.array(
        [isinstance(p, Parameter) and isinstance(p.constraint, Scale) and p.constraint.power > 0 for p in owners]
    )
    sentences = []
    if (zero := optimizer.at_bound & is_sd).any():
        sentences.append(f"Estimated as zero: {_listed(optimizer, zero)}. The data show no such variation.")
    if (other := optimizer.at_bound & ~is_sd).any():
        sentences.append(f"Estimated at a limit: {_listed(optimizer, other)}.")
    if any(isinstance(p, Parameter) and isinstance(p.constraint, Resolvable) for p in compress(owners, other)):
        sentences.append("Such a range is too short for the mesh to show, and inflates its sd. Try a finer mesh.")
    if optimizer.without_effect.any():
        sentences.append(f"That leaves {_listed(optimizer, optimizer.without_effect)} without effect.")
    sentences.append("A boundary estimate has no standard error; the other standard errors and the AIC stand.")
    return Check("boundary", "note", " ".join(sentences))


def plausibility_check(optimizer: InformationNewton) -> Check:
    """What the modules say of their own estimates, such as a range beyond the domain."""
    vector = optimizer.objective.vector
    concerns = []
    for named in Names(optimizer.objective.laplace.model).modules:
        assert isinstance(named.item, Module)
        entries = vector.entries_of(named.item)
        if not (entries and (optimizer.without_effect | optimizer.at_bound)[entries].all()):
            place = f"{named.prefix.rstrip('.')}: " if named.prefix else ""
            concerns += [place + concern for concern in named.item.concerns()]
    if concerns:
        return Check("plausibility", "failed", " ".join(concerns))
    return Check("plausibility", "ok", "No range is beyond the domain, and no other estimate is implausible.")


def _listed(optimizer: InformationNewton, chosen: np.ndarray) -> str:
    return listing(list(compress(optimizer.objective.vector.names, chosen)), 12)
