"""Independent standard normal values, one for each level of a column: Q = I."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.linalg import Pattern
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.indicators import indicator
from spatiotorch.tables import Levels, column


class IID(Precision):
    """One value for each level of the column `name`, and for each of `extra`. A level that is new takes the prior."""

    levels: Levels
    ones: Tensor

    def __init__(self, name: str, *, extra: Sequence[object] = ()) -> None:
        super().__init__()
        self.name, self.extra = name, list(extra)
        self.register_buffer("ones", torch.ones(0, dtype=torch.float64), persistent=False)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.name,)

    def setup(self, table: pd.DataFrame) -> None:
        self._use(Levels(table, self.name))
        if self.extra:
            self.extend(pd.DataFrame({self.name: self.extra}))

    def covers(self, table: pd.DataFrame) -> bool:
        return bool((self.levels.codes(table, unknown="allow") >= 0).all())

    def extend(self, table: pd.DataFrame) -> None:
        new = column(table, self.name)[self.levels.codes(table, unknown="allow") < 0]
        values = pd.Series([*self.levels.values, *new.unique()], dtype=object).infer_objects()
        self._use(Levels(pd.DataFrame({self.name: values}), self.name))

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        return indicator(self.levels.codes(table), self.size)

    def entries(self) -> pd.DataFrame:
        return pd.DataFrame({self.name: self.levels.values})

    def values(self) -> Tensor:
        return self.ones

    def logdet(self) -> Tensor:
        return self.ones.new_zeros(())

    def solve(self, b: Tensor) -> Tensor:
        return b

    def colour(self, noise: Tensor) -> Tensor:
        return noise

    def _use(self, levels: Levels) -> None:
        self.levels = levels
        diagonal = np.arange(len(levels))
        self.pattern = Pattern(len(levels), diagonal, diagonal)
        self.ones = self.ones.new_ones(len(levels))
