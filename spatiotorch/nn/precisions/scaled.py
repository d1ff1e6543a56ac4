"""A precision with a standard deviation of its own: Q / sd²."""

from typing import final

import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.nn.constraints import Scale
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.staging import transformed


@final
class Scaled(Precision):
    """`base` times a standard deviation `sd`, which may be estimated as zero."""

    def __init__(self, base: Precision) -> None:
        super().__init__()
        self.base, self.mesh = base, base.mesh
        self.sd = Parameter(1.0, Scale())

    @property
    def columns(self) -> tuple[str, ...]:
        return self.base.columns

    def setup(self, table: pd.DataFrame) -> None:
        self.base.setup(table)
        self.pattern = self.base.pattern

    def covers(self, table: pd.DataFrame) -> bool:
        return self.base.covers(table)

    def extend(self, table: pd.DataFrame) -> None:
        self.base.extend(table)
        self.pattern = self.base.pattern

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        return self.base.project(table)

    def entries(self) -> pd.DataFrame:
        return self.base.entries()

    def values(self) -> Tensor:
        return self.base.values() * transformed(_scalars, self.sd)[0]

    def logdet(self) -> Tensor:
        return torch.add(self.base.logdet(), transformed(_scalars, self.sd)[1], alpha=-2 * self.size)

    def multiply(self, x: Tensor) -> Tensor:
        return self.base.multiply(x) * transformed(_scalars, self.sd)[0]

    def solve(self, b: Tensor) -> Tensor:
        return self.base.solve(b) * self.sd.value.detach() ** 2

    def colour(self, noise: Tensor) -> Tensor:
        return self.base.colour(noise) * self.sd.value.detach()


def _scalars(sd: Tensor) -> tuple[Tensor, ...]:
    return sd**-2, sd.log()
