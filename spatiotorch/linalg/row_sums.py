"""Sparse products on a device, in a fixed order and without a temporary of entries by columns.

Torch's `embedding_bag` is the product of a CSR matrix and a dense one, in one kernel that gives each row to one thread.
So a long row is cut into pieces, which a second call adds up.
"""

from typing import final

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

LONGEST = 512


@final
class RowSums:
    """The structure of a CSR matrix, and any further index `extra` that should go to the device in the same upload."""

    def __init__(
        self, starts: np.ndarray, cols: np.ndarray, device: torch.device, extra: np.ndarray | None = None
    ) -> None:
        self._rows, pieces = len(starts) - 1, np.maximum(1, -(-np.diff(starts) // LONGEST))
        first_piece = np.cumsum(pieces) - pieces
        row = np.repeat(np.arange(self._rows), pieces)
        cuts = starts[row] + LONGEST * (np.arange(len(row)) - first_piece[row])
        self._is_cut = len(row) > self._rows
        second = [np.arange(len(row)), first_piece] if self._is_cut else [cuts[:0], cuts[:0]]
        parts = [cols, cuts, *second, cuts[:0] if extra is None else extra]
        dtype = np.int32 if max(part.max(initial=0) for part in parts) < 2**31 - 1 else np.int64
        uploaded = torch.from_numpy(np.concatenate(parts).astype(dtype)).to(device)
        self._cols, self._cuts, self._pieces, self._first_piece, self.extra = uploaded.split(list(map(len, parts)))

    def __call__(self, values: Tensor, x: Tensor) -> Tensor:
        if not (len(values) and x.numel()):
            return x.new_zeros(self._rows, *x.shape[1:])
        dense = x.detach().reshape(len(x), -1)
        sums = embedding_bag(self._cols, dense, self._cuts, mode="sum", per_sample_weights=values.detach())
        if self._is_cut:
            sums = embedding_bag(self._pieces, sums, self._first_piece, mode="sum")
        return sums.reshape(self._rows, *x.shape[1:])
