"""A prediction table in parts that fit a memory budget, and the covariance of each row's inputs."""

from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.errors import InputError, TooLargeError
from spatiotorch.laplace.likelihood_parts import input_pairs
from spatiotorch.laplace.rows import Rows
from spatiotorch.laplace.sparse.covariance import Analysis, Covariance
from spatiotorch.laplace.sparse.hessian_assembly import Assembly, count_products, touched_entries
from spatiotorch.laplace.sparse.joint import Joint
from spatiotorch.laplace.sparse.mode import Mode
from spatiotorch.linalg import Pattern

_FEWEST_ROWS = 500


class Stream:
    """Gives each part as its slice of the table and its `Rows`, as often as it is asked.

    Attributes:
        is_kept: whether all parts stay in memory once they are built.
        slopes: room for the slopes of each part's densities, by its first row.
    """

    def __init__(
        self, joint: Joint, table: pd.DataFrame, memory_mb: float, offset: bool, terms: Collection[str] | None = None
    ) -> None:
        self._layout, self._table, self._offset, self._terms = joint.layout, table, offset, terms
        observed = joint.observed
        self._separable = joint.is_separable
        # Bytes a row, judged by the observations: its products of design entries, and a number for each parameter.
        products = count_products(observed.rows.matrices, input_pairs(observed.rows.k, self._separable))
        parameters = sum(tensor.numel() for tensor in joint.layout.model.parameters())
        per_row = 64 * products / observed.rows.n + 32 * observed.rows.k * (parameters + 16)
        self._step = max(_FEWEST_ROWS, int(memory_mb * 2**20 / per_row))
        # Once built, a row takes far less than the work on it does.
        self.is_kept = len(table) * (per_row / 4) <= memory_mb * 2**20 or len(table) <= self._step
        self._built: dict[int, Rows] = {}
        self.slopes: dict[int, Tensor] = {}
        self._rows_of(0)

    def is_of(self, joint: Joint, table: pd.DataFrame) -> bool:
        return joint.layout is self._layout and table.attrs == self._table.attrs and table.equals(self._table)

    def __iter__(self) -> Iterator[tuple[slice, Rows]]:
        for start in range(0, len(self._table), self._step):
            yield slice(start, start + self._step), self._rows_of(start)

    def _rows_of(self, start: int) -> Rows:
        if start not in self._built:
            if not self.is_kept:
                self._built.clear()
            whole = len(self._table) <= self._step
            self._built[start] = self._rows(slice(None) if whole else slice(start, start + self._step))
        return self._built[start]

    def pairs(self, rows: Rows) -> list[tuple[int, int]]:
        # The predictors of a separable likelihood have independent latent values, so their covariance is zero.
        return input_pairs(rows.k, self._separable)

    def _rows(self, part: slice) -> Rows:
        try:
            return Rows(self._layout, self._table.iloc[part], offset=self._offset, terms=self._terms)
        except TooLargeError:
            raise
        except InputError:
            if part == slice(None):
                raise
            # The message should count and place the faulty rows in the whole table, not in this part.
            with suppress(TooLargeError):
                self._rows(slice(None))
            raise


class RowCovariances:
    """Widens the pattern of the selected inverse to the entries that prediction rows need, and keeps the widest."""

    def __init__(self, joint: Joint, mode: Mode) -> None:
        self._joint, self._mode, self._covariance = joint, mode, mode.covariance

    def widen(self, stream: Stream) -> None:
        pattern = self._covariance.analysis.pattern
        for _, rows in stream:
            i, j = touched_entries(rows.matrices, stream.pairs(rows))
            if (new := ~pattern.contains(i, j)).any():
                pattern = Pattern(pattern.size, np.append(pattern.rows, i[new]), np.append(pattern.cols, j[new]))
        if pattern is self._covariance.analysis.pattern:
            return
        joint = self._joint
        values, low_rank = joint.hessian(self._mode.point, self._mode.conditions)
        positions = torch.as_tensor(pattern.locate(joint.pattern.rows, joint.pattern.cols), device=values.device)
        widened = values.new_zeros(pattern.nnz).index_copy(0, positions, values)
        self._covariance = Covariance(Analysis(pattern, joint.layout, joint.exact_positions), widened, low_rank)

    def __call__(self, stream: Stream, rows: Rows) -> Tensor:
        """Shape (rows, k, k), for a part of a stream that `widen` has seen."""
        selected = self._covariance.selected()
        pattern = self._covariance.analysis.pattern
        return Assembly(rows.matrices, stream.pairs(rows), pattern, selected.device).covariances(selected)
