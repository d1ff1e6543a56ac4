"""The local response to the abundance of the whole population (Thorson 2022): chi(s) x[t].

chi is a zero-mean spatial field, and x a measure of log abundance less its mean over the sampled times. Here x is a log
index that is known (`TwoStage`) or a series of parameters tied to the model's own (`Lagrange`).
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.scaled import Scaled
from spatiotorch.nn.terms.base import Design, Penalty, Read, Start, Term
from spatiotorch.tables import Levels, describe_rows, numeric_column

# A table with this column supplies x itself, which is how chi alone is predicted, with its standard error.
GIVEN = "given_log_abundance_"


class DensityResponse(Term, ABC):
    """Its latent values are chi.

    Attributes:
        sampled: after `setup`, the times over which x is centred. Forecasts and unsampled times leave them alone.
        method: the name of the subclass in a config.
    """

    precision: Scaled
    sampled: Levels
    method: str

    def __init__(self, space: Precision, time: str) -> None:
        super().__init__(Scaled(space))
        self.time = time

    @abstractmethod
    def series(self, latent: Mapping[Term, Tensor]) -> Tensor:
        """x at the sampled times, differentiable in the parameters and in the latent values of each term."""

    @abstractmethod
    def _learn(self, table: pd.DataFrame) -> None:
        """The rest of `setup`."""

    @abstractmethod
    def _design(self, table: pd.DataFrame, projection: sp.csr_matrix) -> Design:
        """The design for rows at which chi is `projection` times the latent values."""

    def setup(self, table: pd.DataFrame) -> None:
        self.sampled = sampled_times(table, self.time)
        self._learn(table)

    def design(self, table: pd.DataFrame) -> Design:
        projection = self.precision.project(table)
        if GIVEN in table.columns:
            return Design(_times_rows(projection, numeric_column(table, GIVEN)))
        return self._design(table, projection)

    def start(self, design: Design, start: Start) -> None:
        # chi is a change in the predictor for each unit of a log or of the predictor, whatever the response's units.
        self.precision.sd.suggest(0.3 * (1.0 if self.method == "temporal_effect" else start.scale))


def sampled_times(table: pd.DataFrame, time: str) -> Levels:
    levels = Levels(table, time)
    if len(levels) < 3:
        raise InputError(
            f"Density dependence compares times of low and high abundance, but '{time}' has only {len(levels)}. "
            "It needs at least 3, and in practice many more."
        )
    return levels


class _OfIndex(DensityResponse, ABC):
    """x is a log index less its mean. `first_stage` is that index, by time, from the model without the response."""

    def __init__(self, space: Precision, time: str, first_stage: pd.Series) -> None:
        super().__init__(space, time)
        self.times = Levels(first_stage.index.to_frame(name=time), time, order=first_stage.index)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.time, *self.precision.columns)

    def _learn(self, table: pd.DataFrame) -> None:
        positions = torch.as_tensor(self._codes(pd.DataFrame({self.time: self.sampled.values})))
        self.register_buffer("positions", positions, persistent=False)

    def _centred(self, log_index: Tensor) -> Tensor:
        return log_index - log_index.index_select(0, self.get_buffer("positions")).mean()

    def _codes(self, table: pd.DataFrame) -> np.ndarray:
        codes = self.times.codes(table, unknown="allow")
        if (codes < 0).any():
            raise InputError(
                f"`{self.method}` has no abundance for the '{self.time}' of {describe_rows(table, codes < 0)}. "
                "List such times in `extra_times`, and in the grid if it has times, or use `temporal_effect`."
            )
        return codes


@final
class TwoStage(_OfIndex):
    """The first stage's log index is taken as known. `failure` says why that stage did not converge, if it did not."""

    method = "two_stage"
    log_index: Tensor

    def __init__(self, space: Precision, time: str, first_stage: pd.Series, failure: str = "") -> None:
        super().__init__(space, time, first_stage)
        self.failure = failure
        self.register_buffer("log_index", torch.tensor(first_stage.to_numpy(dtype=float)))

    def series(self, latent: Mapping[Term, Tensor]) -> Tensor:
        return self._centred(self.log_index).index_select(0, self.get_buffer("positions"))

    def concerns(self) -> list[str]:
        if not self.failure:
            return []
        return [f"The first stage, whose index is the covariate, did not converge. {self.failure}"]

    def _design(self, table: pd.DataFrame, projection: sp.csr_matrix) -> Design:
        return Design(_times_rows(projection, self._centred(self.log_index).cpu().numpy()[self._codes(table)]))


@final
class Lagrange(_OfIndex):
    """The parameters `log_index` start at the first stage's, and the joint density gains

        Σ_t (log_index[t] - log I[t])² / (2 sd²),

    with no normalising constant. I[t] is the sum of `area` times the density over the rows of `cells` at time t.
    """

    method = "lagrange"

    def __init__(
        self, space: Precision, time: str, first_stage: pd.Series, cells: pd.DataFrame, area: np.ndarray, sd: float
    ) -> None:
        super().__init__(space, time, first_stage)
        self.cells, self.area, self.penalty_sd = cells, area, sd
        self.log_index = Parameter(first_stage.tolist(), labels=[self.times.labels])
        self._latest: Tensor | None = None

    def forward(self, design: Design, reads: Tensor | None) -> Tensor | None:
        if reads is None:
            return None
        return reads[:, 0] * self._centred(self.log_index.value).index_select(0, design.data["codes"])

    def series(self, latent: Mapping[Term, Tensor]) -> Tensor:
        return self._centred(self.log_index.value).index_select(0, self.get_buffer("positions"))

    def penalty(self) -> Penalty:
        return Penalty(self.cells, self._codes(self.cells), self.area, self._cost)

    def concerns(self) -> list[str]:
        """The series must stay near the log index, both in units of `sd` and beside the index's own changes."""
        if self._latest is None:
            return []
        log_index = self._latest.cpu().numpy()
        gaps = self.log_index.value.detach().cpu().numpy() - log_index
        worst = int(np.abs(gaps).argmax())
        if abs(gaps[worst]) <= 3 * self.penalty_sd and gaps.std() <= max(0.5 * log_index.std(), 0.1):
            return []
        return [
            f"The Lagrange approximation failed: its series is {abs(gaps[worst]):.2g} from the log index at "
            f"{self.time} {self.times.labels[worst]}, with `sd` {self.penalty_sd:g}. Try another `sd`, or use "
            "`temporal_effect`."
        ]

    def _cost(self, totals: Tensor) -> Tensor:
        # A fit ends with an evaluation at its mode, which is what `concerns` then judges.
        self._latest = totals.detach().log()
        return (self.log_index.value - totals.log()).square().sum() / (2 * self.penalty_sd**2)

    def _design(self, table: pd.DataFrame, projection: sp.csr_matrix) -> Design:
        return Design(data={"codes": torch.tensor(self._codes(table))}, reads=(Read(self, projection),))


def _times_rows(matrix: sp.csr_matrix, factors: np.ndarray) -> sp.csr_matrix:
    return sp.csr_matrix(sp.diags(factors) @ matrix)
