"""Finding the community dynamics in a model."""

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.errors import InputError
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.terms.dynamics import Dynamics
from spatiotorch.training.result import Fit


def dynamics_of(model: LatentModel) -> Dynamics:
    terms = [slot.term for slot in model.slots if isinstance(slot.term, Dynamics)]
    if len(terms) != 1:
        raise InputError(
            f"This needs a model with one nn.Dynamics, as `type: community` builds, but it has {len(terms)}."
        )
    return terms[0]


def fitted_dynamics(fit: Fit) -> Dynamics:
    require_fit(fit)
    return dynamics_of(fit.model)
