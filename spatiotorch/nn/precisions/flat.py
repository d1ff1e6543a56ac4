"""The flat prior of density 1 that coefficients take under REML: Q = 0."""

import math
from typing import final

import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.formulas.formula import Formula
from spatiotorch.linalg import Pattern
from spatiotorch.nn.precisions.base import Precision


@final
class Flat(Precision):
    """One value for each column of a formula that has been learnt."""

    zeros: Tensor

    def __init__(self, formula: Formula) -> None:
        super().__init__()
        self.formula = formula
        self.pattern = Pattern(len(formula.names), [], [])
        self.register_buffer("zeros", torch.zeros(self.size, dtype=torch.float64), persistent=False)

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        return sp.csr_matrix(self.formula.compact(table))

    def entries(self) -> pd.DataFrame:
        return pd.DataFrame({"coefficient": self.formula.names})

    def values(self) -> Tensor:
        return self.zeros

    def logdet(self) -> Tensor:
        # The value at which a normal density's constant, (det Q / (2 pi)^size)^(1/2), is 1.
        return self.zeros.new_full((), self.size * math.log(2 * math.pi))
