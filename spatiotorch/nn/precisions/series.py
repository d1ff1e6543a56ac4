"""First-order series on a regular axis: x[0] = d[0] and x[t] = rho x[t-1] + s d[t], with d standard normal.

`AR1` has s² = 1 - rho², so that every x[t] has variance 1. `RandomWalk` has rho = s = 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.domains.axis import Axis
from spatiotorch.linalg import Pattern
from spatiotorch.nn.capabilities import OverTime
from spatiotorch.nn.constraints import Open
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.indicators import indicator


class Series(Precision, OverTime, ABC):
    """Covers every `step` of the column `name` from its first value to its last, and on to any `extra` times.

    The column has numbers, dates or an ordered factor. Unless `step` is set, dates and decimal years give their own.
    """

    axis: Axis
    basis: Tensor

    def __init__(self, name: str, *, step: float = 1, extra: Sequence[object] = ()) -> None:
        super().__init__()
        self.name, self.step, self.extra = name, step, list(extra)
        self.register_buffer("basis", torch.zeros(0, 4, dtype=torch.float64), persistent=False)

    @abstractmethod
    def _recursion(self) -> tuple[Tensor, Tensor]:
        """rho and s²."""

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.name,)

    def setup(self, table: pd.DataFrame) -> None:
        self._use(Axis.from_table(table, self.name, step=self.step, extra=self.extra))

    def covers(self, table: pd.DataFrame) -> bool:
        return self.axis.covering(table) == self.axis

    def extend(self, table: pd.DataFrame) -> None:
        self._use(self.axis.covering(table))

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        return indicator(self.axis.positions(table), self.size)

    def entries(self) -> pd.DataFrame:
        return self.axis.entries()

    def values(self) -> Tensor:
        rho, variance = self._recursion()
        return self.basis @ torch.stack([torch.ones_like(rho), 1 / variance, rho**2 / variance, -rho / variance])

    def logdet(self) -> Tensor:
        return -(self.size - 1) * torch.log(self._recursion()[1])

    def _use(self, axis: Axis) -> None:
        self.axis = axis
        later = np.arange(1, axis.size)
        self.pattern = Pattern(axis.size, later, later - 1)
        rows, diagonal = self.pattern.rows, self.pattern.rows == self.pattern.cols
        parts = [diagonal & (rows == 0), diagonal & (rows > 0), diagonal & (rows < axis.size - 1), ~diagonal]
        self.basis = self.basis.new_tensor(np.stack(parts, axis=1).astype(float))


@final
class AR1(Series):
    """A stationary autoregressive series with correlation `rho` between neighbouring times."""

    def __init__(self, name: str, *, step: float = 1, extra: Sequence[object] = ()) -> None:
        super().__init__(name, step=step, extra=extra)
        # Not zero: in a survey of every other year, zero is a stationary point whatever the data say.
        self.rho = Parameter(0.3, Open(-1.0, 1.0))

    def setup(self, table: pd.DataFrame) -> None:
        super().setup(table)
        # Across a long gap, a weak correlation for each step leaves none, and the likelihood is flat in it.
        if len(self.axis.sampled) > 1 and (gap := np.median(np.diff(list(self.axis.sampled)))) > 3:
            self.rho.suggest(float(0.3 ** (1 / gap)))

    def _recursion(self) -> tuple[Tensor, Tensor]:
        rho = self.rho.value
        return rho, (1 - rho) * (1 + rho)

    def concerns(self) -> list[str]:
        if self.rho.value.abs() < 1 - 1e-4 or not self.rho.free:
            return []
        if self.rho.value > 0:
            end, remedy = "1", "Use a random walk, or a static field."
        else:
            end, remedy = "-1", "One pattern changes sign at each step: check `step`, or use independent times."
        return [f"The correlation between times of '{self.name}' ran to {end}. {remedy}"]


@final
class RandomWalk(Series):
    """A random walk whose first value has the variance of one step."""

    def _recursion(self) -> tuple[Tensor, Tensor]:
        one = self.basis.new_ones(())
        return one, one
