"""Three papers in one predictor, with no new class. For species p,

    eta = X[p](s, t) + center(year) zeta[p](s) + f[p](depth).

X follows the dynamics of interacting species (Thorson, Munch and Swain 2017), zeta is a local trend for each species
(Barnett, Ward and Anderson 2021), and f is a Gaussian process for each (Vanhatalo, Hartmann and Veneranta 2020).
"""

import pandas as pd

import spatiotorch as st
from spatiotorch import nn


def build(table: pd.DataFrame, files: object = None, cutoff: float = 2.5) -> nn.LatentModel:
    # One module in two terms shares its range.
    matern = nn.Matern(st.Mesh.from_points(table[["x", "y"]], cutoff=cutoff))
    terms = {
        "dynamics": nn.Dynamics(matern, "year", "species", rank=1, process_covariance="scalar"),
        "trend": nn.Field(nn.Kronecker(nn.IID("species"), matern), by="center(year)"),
        "depth": nn.BasisProcess("scale(depth)", species="species", size=10),
    }
    return nn.LatentModel("count", nn.Poisson(), terms)
