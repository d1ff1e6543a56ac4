"""Whether a prior overrules the data.

At the posterior mode the likelihood's slope g in an entry of θ is the prior's, reversed. If the likelihood has the
curvature h there, the data alone would move the entry by about g / √h of their own standard errors.
"""

import copy
from itertools import takewhile

import numpy as np
import torch

from spatiotorch.errors import NumericalError
from spatiotorch.laplace.curvature import prior_information
from spatiotorch.laplace.module import Laplace
from spatiotorch.laplace.posterior import Posterior
from spatiotorch.messages import listing
from spatiotorch.nn.kernels.species import SpeciesCovariance
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.results.record import Check
from spatiotorch.training.optim.objective import Evaluation

MOST_PULL = 3.0
# On a log scale the slope is trusted for this many units, which bounds the pull where the likelihood is straight.
REACH = 2.0
# Where the data give less than this share of the curvature, theirs is lost in the error of the Hessian.
LEAST_SHARE = 1e-3
MOST_TRIALS = 5


def prior_checks(posterior: Posterior, laplace: Laplace, at: Evaluation) -> list[Check]:
    sentences = []
    if names := _pulled(posterior, laplace, at):
        sentences.append(
            f"The prior of {listing(names)} holds it more than {MOST_PULL:g} standard errors from where the data "
            "alone would put it. Check the prior's scale against the units of the data, or give a wider one."
        )
    # A term sees only what the earlier ones leave, so a later formula may hold the level that it misses.
    for slot in takewhile(lambda slot: not isinstance(slot.term, Fixed), reversed(posterior.model.slots)):
        for module in slot.term.modules():
            if isinstance(module, SpeciesCovariance) and (species := module.unreached()):
                sentences.append(
                    f"The known variance of '{slot.name}' is a prior that is far too narrow for "
                    f"{listing(species)}. Raise it, or add an intercept to the formula."
                )
    return [Check("priors", "note", " ".join(sentences), {"": "a prior is at odds with the data"})] if sentences else []


def _pulled(posterior: Posterior, laplace: Laplace, at: Evaluation) -> list[str]:
    model, vector = posterior.model, posterior.vector
    with torch.enable_grad():
        if not len(vector) or (log_prior := model.total_log_prior()) is None:
            return []
        prior_slope = vector.gradient(log_prior).numpy()
    slope, root, is_linear = np.abs(prior_slope), posterior.root.cpu().numpy(), np.isinf(vector.step_limits)
    variance = np.square(root).sum(1)
    whole = np.divide(1, variance, out=np.full_like(variance, np.inf), where=variance > 0)
    own = whole - prior_information(model, vector).diagonal().numpy()
    squared = slope**2 / np.maximum(own, LEAST_SHARE * whole)
    pulled = np.where(is_linear, squared, np.minimum(squared, 2 * REACH * slope)) > MOST_PULL**2
    suspects = np.flatnonzero(is_linear & ~pulled & (own < LEAST_SHARE * whole))
    for entry in suspects[np.argsort(-squared[suspects])][:MOST_TRIALS]:
        direction = root @ root[entry]
        if along := (at.gradient + prior_slope) @ direction:
            # A quadratic falls by over half the square of `MOST_PULL` in this step just if the pull is greater.
            nll = _nll_after(-(MOST_PULL**2) / along * direction, posterior, laplace)
            pulled[entry] = float(at.nll) - nll > MOST_PULL**2 / 2
    return [vector.names[entry] for entry in np.flatnonzero(pulled)]


@torch.no_grad()
def _nll_after(step: np.ndarray, posterior: Posterior, laplace: Laplace) -> float:
    with posterior.vector.restored() as values:
        posterior.vector.set(values + torch.from_numpy(step).to(values))
        trial = copy.deepcopy(laplace)
    try:
        trial()
    except NumericalError:
        return np.inf
    return float(trial.nll)
