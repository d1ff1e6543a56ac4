"""The posterior of the latent values given other observations, with the parameters held where they are."""

import pandas as pd
import torch

from spatiotorch.laplace.module import Laplace
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.laplace.posterior import Posterior
from spatiotorch.nn.model import LatentModel


def condition(model: LatentModel, table: pd.DataFrame) -> Posterior:
    """`model` must be set up and cover the table."""
    laplace, vector = Laplace(model, table), ParameterVector(model)
    with torch.no_grad():
        laplace()
    return laplace.engine.posterior(vector, torch.zeros(len(vector), 0, dtype=torch.float64))
