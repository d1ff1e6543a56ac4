"""A new term: a small neural network of covariates, beside a spatial field.

    eta = intercept + v · tanh(W z + b) + omega(s),    z the standardised covariates

The weights are parameters like any others, so they are trained on the marginal likelihood, with the field integrated
out. The network then takes only what the covariates explain better than the field does.
"""

from collections.abc import Sequence

import pandas as pd
import torch
from torch import Tensor

import spatiotorch as st
from spatiotorch import nn


class Network(nn.Term):
    def __init__(self, covariates: Sequence[str], width: int = 4, weight_sd: float = 1.0, seed: int = 0) -> None:
        super().__init__()
        self.covariates, self.weight_sd = list(covariates), weight_sd
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(len(self.covariates), width, dtype=torch.float64),
            torch.nn.Tanh(),
            torch.nn.Linear(width, 1, bias=False, dtype=torch.float64),
        )
        generator = torch.Generator().manual_seed(seed)
        for weights in self.layers.parameters():
            torch.nn.init.normal_(weights, std=0.5, generator=generator)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.covariates)

    def setup(self, table: pd.DataFrame) -> None:
        """Learnt once from the observations, so that a grid is standardised as they were."""
        self.centre, self.spread = table[self.covariates].mean(), table[self.covariates].std()

    def design(self, table: pd.DataFrame) -> nn.Design:
        inputs = torch.tensor(((table[self.covariates] - self.centre) / self.spread).to_numpy(dtype=float))
        if not inputs.isfinite().all():
            raise st.InputError(f"The covariates {', '.join(self.covariates)} must vary and have no missing values.")
        return nn.Design(data={"inputs": inputs})

    def forward(self, design: nn.Design, reads: Tensor | None) -> Tensor:
        return self.layers(design.data["inputs"])[:, 0]

    def log_prior(self) -> Tensor:
        """Weight decay. Without it the data do not determine the weights, and the fit fails its Hessian check."""
        weights = torch.nn.utils.parameters_to_vector(self.layers.parameters())
        return -weights.square().sum() / (2 * self.weight_sd**2)


def build(table: pd.DataFrame, files: object = None, cutoff: float = 1.0, width: int = 4) -> nn.LatentModel:
    mesh = st.Mesh.from_points(table[["x", "y"]], cutoff=cutoff)
    terms = {
        "fixed": nn.Fixed("1"),
        "habitat": Network(["temperature", "moisture"], width),
        "spatial": nn.Field(nn.Matern(mesh)),
    }
    return nn.LatentModel("seedlings", nn.Poisson(), terms)
