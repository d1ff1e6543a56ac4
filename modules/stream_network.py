"""A new precision: an Ornstein-Uhlenbeck process along the branches of a river.

    u[reach] = rho u[downstream] + sqrt(1 - rho²) e,    rho = exp(-length / range),

with e standard normal, and u standard normal at each mouth. Two reaches then have the correlation exp(-d / range),
where d is their distance by water. Q has an entry for each reach, and one for its link downstream.
"""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

import spatiotorch as st
from spatiotorch import nn


class StreamNetwork(nn.Precision):
    """`reaches` has each `reach`, the one `downstream` of it (empty at a mouth) and the `length` between the two."""

    def __init__(self, reaches: pd.DataFrame) -> None:
        super().__init__()
        self.reaches = pd.Index(reaches["reach"])
        if not self.reaches.is_unique:
            raise st.InputError(f"Reach {self.reaches[self.reaches.duplicated()][0]} is listed twice.")
        upper, size = np.flatnonzero(reaches["downstream"].notna()), len(reaches)
        lower = self._positions(reaches["downstream"].iloc[upper])
        lengths = reaches["length"].to_numpy(dtype=float)[upper]
        rivers, _ = connected_components(sp.csr_matrix((np.ones(len(upper)), (upper, lower)), shape=(size, size)))
        if not len(upper) or rivers != size - len(upper) or not (lengths > 0).all():
            raise st.InputError("The reaches must join, with positive lengths, and each must lead to a mouth.")
        self.pattern = nn.Pattern(size, upper, lower)
        self.range = nn.Parameter(3 * lengths.mean(), nn.constraints.Open())
        # Buffers move with the model to its device.
        places = [self.pattern.locate(i, j) for i, j in ((upper, upper), (lower, lower), (upper, lower))]
        self.register_buffer("places", torch.tensor(np.concatenate(places)))
        self.register_buffer("identity", torch.tensor(self.pattern.rows == self.pattern.cols, dtype=torch.float64))
        self.register_buffer("lengths", torch.tensor(lengths))

    @property
    def columns(self) -> tuple[str, ...]:
        return ("reach",)

    def values(self) -> Tensor:
        rho = torch.exp(-self.lengths / self.range.value)
        link = rho / -torch.expm1(-2 * self.lengths / self.range.value)
        return self.identity.index_add(0, self.places, torch.cat([rho * link, rho * link, -link]))

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        return sp.identity(self.size, format="csr")[self._positions(table["reach"])]

    def logdet(self) -> Tensor:
        """Optional: without it, Q is factored."""
        return -torch.log(-torch.expm1(-2 * self.lengths / self.range.value)).sum()

    def entries(self) -> pd.DataFrame:
        """Optional: labels the rows of `fit.latent`."""
        return pd.DataFrame({"reach": self.reaches})

    def _positions(self, names: pd.Series) -> np.ndarray:
        positions = self.reaches.get_indexer(names)
        if (positions < 0).any():
            raise st.InputError(f"Reach {names[positions < 0].iloc[0]} is not in the network. Add it to the reaches.")
        return positions


def build(table: pd.DataFrame, files: Any, reaches: str) -> nn.LatentModel:
    network = StreamNetwork(files.table(reaches))
    terms = {
        "fixed": nn.Fixed("0 + C(year)"),
        "spatial": nn.Field(network),
        "spatiotemporal": nn.Field(nn.Kronecker(nn.IID("year"), network)),
    }
    return nn.LatentModel("trout", nn.Poisson(), terms)
