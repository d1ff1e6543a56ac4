"""A habitat preference that a small network learns from how a population moves (Thorson 2022; Thorson 2025).

    (I - G) x[t] = survival x[t - 1] + e[t],

where x is the departure of density from its mean, and G moves it by diffusion and towards cells of a higher preference.
G has one entry for each pair of neighbours, so the network's matrix costs little more than a constant one.
"""

import pandas as pd
import torch
from torch import Tensor

from spatiotorch import graphical as g
from spatiotorch import nn


class Preference(nn.Module):
    """One hidden layer. Only differences of preference matter, so the last layer has no bias."""

    def __init__(self, hidden: int = 2, weight_sd: float = 2.0) -> None:
        super().__init__()
        self.weight_sd = weight_sd
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(1, hidden), torch.nn.Tanh(), torch.nn.Linear(hidden, 1, bias=False)
        )
        # A saved run is built again, so the start is no random draw.
        torch.nn.init.ones_(self.layers[0].weight)
        torch.nn.init.zeros_(self.layers[2].weight)
        self.layers[0].bias.data = torch.linspace(-1, 1, hidden)

    def forward(self, habitat: Tensor) -> Tensor:
        """From the inputs of each cell, shape (cells, 1), to its preference."""
        return self.layers(habitat)

    def log_prior(self) -> Tensor:
        """A weight decay, without which the data do not determine the weights."""
        return -sum(weights.square().sum() for weights in self.layers.parameters()) / (2 * self.weight_sd**2)


def build(table: pd.DataFrame, files: object = None) -> nn.LatentModel:
    cells = g.Places("cell", g.Graph.grid(table, ["x", "y"]))
    movement = g.Movement("cell", Preference(), inputs=["scale(depth)"])
    paths = movement + g.Coefficient("survival") * g.Lag("year")
    terms = {"fixed": nn.Fixed("1"), "field": g.PathField(paths, nn.Kronecker(g.Steps("year"), cells))}
    return nn.LatentModel("density", nn.Gaussian(), terms, time="year")
