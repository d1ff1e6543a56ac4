"""Whether a prior overrules the data.

At the posterior mode the likelihood's slope g in an entry of θ is the prior's, reversed. If the likelihood has the
curvature h there, the data alone would move the entry by about g / √h of their own standard errors.
"""

from itertools import takewhile

import numpy as np
import torch

from spatiotorch.laplace.curvature import prior_information
from spatiotorch.laplace.posterior import Posterior
from spatiotorch.messages import listing
from spatiotorch.nn.kernels.species import SpeciesCovariance
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.results.record import Check

MOST_PULL = 3.0
# On a log scale the slope is trusted for this many units, which bounds the pull where the likelihood is straight.
REACH = 2.0


def prior_checks(posterior: Posterior) -> list[Check]:
    sentences = []
    if names := _pulled(posterior):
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


def _pulled(posterior: Posterior) -> list[str]:
    model, vector = posterior.model, posterior.vector
    with torch.enable_grad():
        if not len(vector) or (log_prior := model.total_log_prior()) is None:
            return []
        slope = vector.gradient(log_prior).abs().numpy()
    variance = posterior.root.square().sum(1).cpu().numpy()
    whole = np.divide(1, variance, out=np.full_like(variance, np.inf), where=variance > 0)
    own = np.maximum(whole - prior_information(model, vector).diagonal().numpy(), 1e-3 * whole)
    squared = np.where(np.isinf(vector.step_limits), slope**2 / own, np.minimum(slope**2 / own, 2 * REACH * slope))
    return [name for name, value in zip(vector.names, squared, strict=True) if value > MOST_PULL**2]
