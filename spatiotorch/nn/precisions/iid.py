"""Independent standard normal values, such as one for each level of a column: Q = I."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.conventions import conventions
from spatiotorch.dates import wall_times
from spatiotorch.errors import InputError
from spatiotorch.linalg import Pattern
from spatiotorch.messages import listing
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.indicators import indicator
from spatiotorch.tables import Levels, column
from spatiotorch.tables.levels import distinct_levels, level_value
from spatiotorch.tables.numbers_as_text import warn_of_merged_labels


class Independent(Precision, ABC):
    """Standard normal values along the axis `name`."""

    ones: Tensor

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name
        self.register_buffer("ones", torch.ones(0, dtype=torch.float64), persistent=False)

    @abstractmethod
    def _positions(self, table: pd.DataFrame) -> np.ndarray:
        """The place of each row on the axis, counted from zero."""

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.name,)

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        return indicator(self._positions(table), self.size)

    def values(self) -> Tensor:
        return self.ones

    def logdet(self) -> Tensor:
        return self.ones.new_zeros(())

    def solve(self, b: Tensor) -> Tensor:
        return b

    def colour(self, noise: Tensor) -> Tensor:
        return noise

    def _resize(self, size: int) -> None:
        self.pattern, self.ones = Pattern(size, [], []), self.ones.new_ones(size)


@final
class IID(Independent):
    """One value for each level of the column `name`, and for each of `extra`. A level that is new takes the prior.

    The level `IID.TYPICAL` stands for no group in particular: its value is exactly zero.
    """

    TYPICAL = "(typical)"

    levels: Levels

    def __init__(self, name: str, *, extra: Sequence[object] = ()) -> None:
        super().__init__(name)
        self.extra = list(extra)

    def setup(self, table: pd.DataFrame) -> None:
        warn_of_merged_labels(table, self.name)
        self._use(Levels(table, self.name))
        if self.extra:
            self._check_extra()
            self.extend(pd.DataFrame({self.name: self.extra}))

    def covers(self, table: pd.DataFrame) -> bool:
        return not self._is_new(table).any()

    def extend(self, table: pd.DataFrame) -> None:
        self._use(self.levels.with_more(distinct_levels(table[~self._is_typical(table)], self.name)[1]))

    def _check_extra(self) -> None:
        extra = [level_value(cell) for cell in self.extra]
        if conventions() > 1 and wall_times(self.levels.values) and not wall_times([*self.levels.values, *extra]):
            raise InputError(
                f"The extra levels of '{self.name}' must be dates like {self.levels.labels[0]}, not {listing(extra)}."
            )

    def _positions(self, table: pd.DataFrame) -> np.ndarray:
        return self.levels.codes(table)

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        known = ~self._is_typical(table)
        if known.all():
            return super().project(table)
        entries = np.ones(known.sum()), (np.flatnonzero(known), self._positions(table[known]))
        return sp.csr_matrix(entries, shape=(len(table), self.size))

    def entries(self) -> pd.DataFrame:
        return pd.DataFrame({self.name: self.levels.cells()})

    def _is_typical(self, table: pd.DataFrame) -> np.ndarray:
        cells = column(table, self.name)
        return cells.isin([self.TYPICAL] if cells.dtype.kind in "OU" else []).to_numpy()

    def _is_new(self, table: pd.DataFrame) -> np.ndarray:
        return (self.levels.codes(table, unknown="allow") < 0) & ~self._is_typical(table)

    def _use(self, levels: Levels) -> None:
        self.levels = levels
        self._resize(len(levels))
