"""A likelihood with two predictors: site occupancy with repeated visits (MacKenzie and others 2002).

A site is occupied with probability psi, and the species is then detected on each visit with probability p:

    P(y detections in n visits) = psi Binomial(y; n, p) + (1 - psi) [y = 0].

Maps and totals are of psi, so an index is the area that is occupied.
"""

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

import spatiotorch as st
from spatiotorch import nn


class Occupancy(nn.Likelihood):
    """The response is the number of visits with a detection, out of the column `visits`."""

    predictors = ("occupancy", "detection")
    support = nn.Support.COUNT

    def __init__(self, visits: str = "visits") -> None:
        super().__init__()
        self.visits = visits

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.visits,)

    def extras(self, table: pd.DataFrame, *, observed: bool = True) -> dict[str, Tensor]:
        """A grid needs no visits, since `density` reads none."""
        return {"visits": torch.tensor(table[self.visits].to_numpy(dtype=float))} if observed else {}

    def log_prob(self, y: Tensor, eta: Tensor, visits: Tensor) -> Tensor:
        occupancy, detection = eta.unbind(-1)
        ways = torch.lgamma(visits + 1) - torch.lgamma(y + 1) - torch.lgamma(visits - y + 1)
        present = logsigmoid(occupancy) + ways + y * logsigmoid(detection) + (visits - y) * logsigmoid(-detection)
        return torch.where(y > 0, present, torch.logaddexp(present, logsigmoid(-occupancy)))

    def mean(self, eta: Tensor, visits: Tensor) -> Tensor:
        """The expected number of detections, by which held-out rows are scored."""
        return visits * eta.sigmoid().prod(-1)

    def density(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return eta[..., 0].sigmoid()


def build(table: pd.DataFrame, files: object = None, cutoff: float = 1.5) -> nn.LatentModel:
    if (excess := table["detections"] > table["visits"]).any():
        raise st.InputError(f"Rows {table.index[excess].tolist()} have more detections than visits. Correct them.")
    matern = nn.Matern(st.Mesh.from_points(table[["x", "y"]], cutoff=cutoff))
    terms = {
        "occupancy": {"fixed": nn.Fixed("1 + forest"), "spatial": nn.Field(matern)},
        "detection": {"fixed": nn.Fixed("1 + wind")},
    }
    return nn.LatentModel("detections", Occupancy(), terms)
