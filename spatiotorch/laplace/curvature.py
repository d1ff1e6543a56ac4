"""Second derivatives in θ of what involves no latent values, by default made positive to guide the optimiser."""

from itertools import accumulate

import torch
from torch import Tensor

from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.parameter import Parameter


def absolute_curvature(
    value: Tensor, vector: ParameterVector, entries: list[int], *, diagonal: bool = False, signed: bool = False
) -> Tensor:
    """The Hessian of `value` among some entries of θ, with negative eigenvalues turned round unless `signed`."""
    tensors = list({id(tensor): tensor for _, tensor, _ in (vector.entries[entry] for entry in entries)}.values())
    starts = dict(zip(map(id, tensors), accumulate((t.numel() for t in tensors), initial=0), strict=False))
    places = torch.tensor([starts[id(vector.entries[entry][1])] + vector.entries[entry][2] for entry in entries])

    def gradient(scalar: Tensor, again: bool = False) -> Tensor:
        if not scalar.requires_grad:
            return torch.zeros(len(entries), dtype=torch.float64)
        parts = torch.autograd.grad(scalar, tensors, retain_graph=True, create_graph=again, materialize_grads=True)
        return torch.cat([part.reshape(-1) for part in parts]).cpu()[places]

    slopes = gradient(value, again=True)
    block = gradient(slopes.sum()).diag() if diagonal else torch.stack([gradient(slope) for slope in slopes])
    values, axes = torch.linalg.eigh(block.nan_to_num(0, 0, 0))
    total, index = torch.zeros(len(vector), len(vector), dtype=torch.float64), torch.tensor(entries)
    total[index[:, None], index] = (axes * (values if signed else values.abs())) @ axes.T
    return total


@torch.enable_grad()
def prior_information(model: LatentModel, vector: ParameterVector, *, signed: bool = False) -> Tensor:
    """One prior at a time: a pass through all of them for each entry of θ would cost more than the rest of a fit."""
    total = torch.zeros(len(vector), len(vector), dtype=torch.float64)
    for module, log_prior in model.log_priors():
        if entries := vector.entries_of(module):
            diagonal = isinstance(module, Parameter)
            total += absolute_curvature(-log_prior, vector, entries, diagonal=diagonal, signed=signed)
    return total
