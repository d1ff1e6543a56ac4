"""A path model among variables as community dynamics.

With simultaneous paths P₀ and paths P₁ of lag 1, x[t] = P₀ x[t] + P₁ x[t - 1] + e has I + B = (I - P₀)⁻¹ P₁.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from spatiotorch.nn.capabilities import Gompertz, OverTime
from spatiotorch.nn.paths.axes import Steps
from spatiotorch.nn.paths.movement import Movement
from spatiotorch.nn.paths.operators import Diffusion, Elementary, Lag, Summand
from spatiotorch.nn.paths.separable import SumOfProducts
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.nn.precisions.scaled import Scaled
from spatiotorch.nn.precisions.variables import Variables

MOVEMENT_LEFT_OUT = "Movement is left out, so this describes a change that is made everywhere at once."


def gompertz_of(
    axes: Mapping[str, Precision], summands: Sequence[Summand], strengths: Tensor, exogenous: Precision
) -> Gompertz | None:
    """None unless the paths, apart from any movement, run among variables with lags of 0 and 1 along one axis."""
    local = [
        (summand, strength)
        for summand, strength in zip(summands, strengths, strict=True)
        if not any(isinstance(operator, Diffusion | Movement) for operator in summand.factors.values())
    ]
    travelled = {name for summand, _ in local for name in summand.factors}
    times = [name for name in travelled if isinstance(axes[name], OverTime)]
    among = {name for name, axis in axes.items() if isinstance(axis, Variables)} | (travelled - set(times))
    if len(times) != 1 or len(among) != 1 or not isinstance(axis := axes[name := among.pop()], Variables | IID):
        return None
    identity = torch.eye(axis.size, dtype=strengths.dtype, device=strengths.device)
    by_lag = [0 * identity, 0 * identity]
    for summand, strength in local:
        if (lag := summand.factors.get(times[0])) is not None and not (isinstance(lag, Lag) and lag.steps == 1):
            return None
        matrix = dense(summand.factors[name], axis, identity) if name in summand.factors else identity
        by_lag[lag is not None] = by_lag[lag is not None] + strength * matrix
    settled, process = torch.linalg.inv(identity - by_lag[0]), None
    if isinstance(axes[times[0]], Steps) and not any(isinstance(m, SumOfProducts) for m in exogenous.modules()):
        process = settled @ torch.linalg.inv(axis.pattern.to_dense(axis.values())) @ settled.T
        for scaled in (module for module in exogenous.modules() if isinstance(module, Scaled)):
            process = process * scaled.sd.value**2
    caveat = MOVEMENT_LEFT_OUT * (len(local) < len(summands))
    return Gompertz(axis.levels.values, settled @ by_lag[1] - identity, process, caveat=caveat)


def dense(operator: Elementary, along: Precision, like: Tensor) -> Tensor:
    """The operator's matrix along a short axis, differentiable in any estimates that it has."""
    entries = operator._entries(along)
    values = operator._values()
    places = torch.tensor(np.ravel_multi_index(entries.coords, entries.shape), device=like.device)
    flat = like.new_zeros(along.size**2).index_add(
        0, places, like.new_tensor(entries.data) if values is None else values
    )
    return flat.view(along.size, along.size)
