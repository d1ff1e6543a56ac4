"""A new likelihood: the zero-inflated Poisson.

    P(y) = excess_zeros [y = 0] + (1 - excess_zeros) Poisson(y; exp(eta))

`log_prob` is all that a fit needs. Its derivatives come from autograd.
"""

import pandas as pd
import torch
from torch import Tensor

import spatiotorch as st
from spatiotorch import nn


class ZeroInflatedPoisson(nn.Likelihood):
    support = nn.Support.COUNT

    def __init__(self) -> None:
        super().__init__()
        self.excess_zeros = nn.Parameter(0.2, nn.constraints.Open(0.0, 1.0))

    def log_prob(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        share = self.excess_zeros.value
        counted = torch.log1p(-share) + y * eta - eta.exp() - torch.lgamma(y + 1)
        # As a sum of logs, so that no derivative overflows where the Poisson part all but rules a zero out.
        either = share.log() + torch.nn.functional.softplus(-eta.exp() + torch.log1p(-share) - share.log())
        return torch.where(y == 0, either, counted)


def build(table: pd.DataFrame, files: object = None, cutoff: float = 1.0) -> nn.LatentModel:
    mesh = st.Mesh.from_points(table[["x", "y"]], cutoff=cutoff)
    terms = {"fixed": nn.Fixed("1 + temperature"), "spatial": nn.Field(nn.Matern(mesh))}
    return nn.LatentModel("nests", ZeroInflatedPoisson(), terms)
