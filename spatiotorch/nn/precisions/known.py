"""A precision matrix that the user supplies, such as the inverse of a pedigree's relationship matrix."""

from collections.abc import Sequence
from typing import Any, final

import numpy as np
import torch
from torch import Tensor

from spatiotorch.errors import InputError, NotPositiveDefiniteError
from spatiotorch.linalg import Pattern, as_scipy
from spatiotorch.nn.precisions.labelled import Labelled


@final
class KnownPrecision(Labelled):
    """A constant, symmetric, positive definite `matrix`: SciPy, torch.sparse, torch-sparse or dense.

    `levels` are what the column `name` calls the matrix's rows; by default 0, 1, ... A `Field` estimates its scale.
    """

    constants: Tensor

    def __init__(self, name: str, matrix: Any, levels: Sequence[object] | None = None) -> None:
        matrix = as_scipy(matrix)
        size = matrix.shape[0]
        levels = list(range(size) if levels is None else levels)
        if matrix.shape != (len(levels), len(levels)) or not size:
            raise InputError(f"The precision of '{name}' has shape {matrix.shape}, but there are {len(levels)} levels.")
        if not np.isfinite(matrix.data).all() or abs(matrix - matrix.T).max() > 1e-10 * abs(matrix).max():
            raise InputError(f"The precision of '{name}' must be finite and symmetric. Give both of its triangles.")
        super().__init__(name, levels)
        self.pattern = Pattern(size, *matrix.nonzero())
        self.register_buffer("constants", torch.tensor(matrix[self.pattern.rows, self.pattern.cols]), persistent=False)
        try:
            # Rounding can give a singular matrix a factor, but not once its diagonal is a little smaller.
            shrunk = self.constants * torch.tensor(np.where(self.pattern.rows == self.pattern.cols, 1 - 1e-13, 1.0))
            self._sparse_solver().factor(shrunk)
            self._logdet = float(self._sparse_solver().factor(self.constants).logdet)
        except NotPositiveDefiniteError:
            raise InputError(
                f"The precision of '{name}' is not positive definite. An intrinsic one, such as a graph's Laplacian, "
                "needs a positive number added to its diagonal."
            ) from None

    def values(self) -> Tensor:
        return self.constants

    def logdet(self) -> Tensor:
        return self.constants.new_full((), self._logdet)
