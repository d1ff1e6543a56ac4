"""Exact observations: y = a u[j] + c(θ) fixes the latent value u[j]."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.laplace.latent_layout import Layout
from spatiotorch.laplace.likelihood_parts import Observed
from spatiotorch.messages import listing
from spatiotorch.nn.paths.axes import Nodes
from spatiotorch.tables import Levels, describe_rows


class ExactObservations:
    def __init__(self, layout: Layout, observed: Observed, table: pd.DataFrame) -> None:
        if not observed.rows.is_linear or observed.data.weights is not None:
            raise InputError("The exact family takes neither weights nor terms that are not linear. Use gaussian.")
        matrix = observed.rows.matrices[0]
        several = np.diff(matrix.indptr) != 1
        if several.any():
            raise InputError(
                f"An exact observation must point at one latent value, but {describe_rows(table, several)} do not. "
                "Use a single field with one value for each row, or the gaussian family."
            )
        self.positions = matrix.indices.astype(np.int64)
        repeated = np.bincount(self.positions)[self.positions] > 1
        if repeated.any():
            _refuse_twin_tips(layout, table[repeated])
            raise InputError(
                f"{describe_rows(table, repeated)} observe the same values more than once, which exact observations "
                "cannot. Keep one row for each, or use the gaussian family."
            )
        self._y = observed.data.y
        self._index = torch.as_tensor(self.positions, device=layout.model.device)
        self._slopes = torch.tensor(matrix.data, device=layout.model.device)
        self.log_jacobian = self._slopes.abs().log().sum()

    def place(self, u: Tensor, constants: Tensor) -> Tensor:
        """`u` with the observed values in it."""
        return u.index_copy(0, self._index, (self._y - constants[:, 0]) / self._slopes)

    def shifts(self, changes: Tensor, size: int) -> Tensor:
        """How u moves, (size, m), when the constants move by `changes` (rows, m)."""
        return changes.new_zeros(size, changes.shape[1]).index_copy(0, self._index, -changes / self._slopes[:, None])


def _refuse_twin_tips(layout: Layout, rows: pd.DataFrame) -> None:
    for nodes in (module for module in layout.model.modules() if isinstance(module, Nodes)):
        species = Levels(rows, nodes.name).labels
        at = nodes.tree.find(species)
        if twins := [name for name, node in zip(species, at, strict=True) if (at == node).sum() > 1]:
            raise InputError(
                f"The tips {listing(twins)} of {nodes.tree.source} are joined by branches of length zero, so their "
                "values cannot differ unless they have errors of measurement. Give those branches a length, keep one "
                "species of each such group, or use the gaussian family."
            )
