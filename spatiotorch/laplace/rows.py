"""A table bound to a model: the linear functions of the latent vector that its rows depend on.

Row i depends on k inputs, v[i] = A[i] u + c[i](θ). The first are the linear parts of the predictors, one each; the rest
are the terms' reads. Fitting, prediction and simulation all go through this class.
"""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.laplace.latent_layout import Layout
from spatiotorch.linalg import SparseMatrix
from spatiotorch.nn.likelihoods.derivatives import row_derivatives
from spatiotorch.nn.model import LatentModel, Slot
from spatiotorch.nn.precisions.indicators import row_kronecker
from spatiotorch.nn.terms.base import Design
from spatiotorch.nn.terms.offset import Offset
from spatiotorch.tables import has_column


def chosen_slots(model: LatentModel, table: pd.DataFrame, offset: bool, terms: Collection[str] | None) -> list[Slot]:
    """The terms that make up a prediction: all or the named ones, with or without offsets."""
    for name in terms or ():
        model[name]
    slots = [slot for slot in model.slots if terms is None or slot.name in terms]
    for slot in slots:
        if offset and isinstance(slot.term, Offset):
            absent = [name for name in slot.term.columns if not has_column(table, name)]
            if absent and model.is_set_up:
                raise InputError(
                    f"{table.attrs.get('source', 'The table')} has no column '{absent[0]}', which the offset needs. "
                    "Add it, or ask for the density per unit of effort with offset=False (--no-offset in "
                    "`spatiotorch predict`)."
                )
    return [slot for slot in slots if offset or not isinstance(slot.term, Offset)]


class Rows:
    """
    Attributes:
        matrices: for each of the k inputs, its matrix of rows by latent values.
        designs: each chosen term with its design and the inputs that hold its reads.
    """

    def __init__(
        self, layout: Layout, table: pd.DataFrame, *, offset: bool = True, terms: Collection[str] | None = None
    ) -> None:
        model = layout.model
        self.n, self.n_predictors = len(table), len(model.likelihood.predictors)
        self._zeros = torch.zeros(self.n, dtype=torch.float64, device=model.device)
        shape = (self.n, layout.full_size)
        self.matrices = [sp.csr_matrix(shape) for _ in range(self.n_predictors)]
        self.designs: list[tuple[Slot, Design, slice]] = []
        for slot in chosen_slots(model, table, offset, terms):
            design = slot.term.design(table).to(model.device)
            if design.matrix is not None:
                self.matrices[slot.predictor] += _placed(design.matrix, layout.place(slot.term), shape)
            first = len(self.matrices)
            self.matrices += [_placed(read.matrix, layout.place(read.source), shape) for read in design.reads]
            self.designs.append((slot, design, slice(first, len(self.matrices))))
        self.k = len(self.matrices)
        self.is_linear = self.k == self.n_predictors
        by_row = np.arange(self.n * self.k).reshape(self.k, self.n).T.ravel()
        self._stacked = SparseMatrix(self.matrices[0] if self.k == 1 else sp.vstack(self.matrices, "csr")[by_row])

    def gather(self, u: Tensor) -> Tensor:
        """A u: shape (rows, k), or (rows, k, m) for m vectors."""
        return (self._stacked @ u).reshape(self.n, self.k, *u.shape[1:])

    def scatter(self, by_row: Tensor) -> Tensor:
        """Aᵀ x, the transpose of `gather`."""
        return self._stacked.T @ by_row.reshape(self.n * self.k, *by_row.shape[2:])

    def grouped_scatter(self, weights: sp.csr_matrix) -> Callable[[Tensor], Tensor]:
        """`scatter` within each weighted sum over rows: for `weights` (sums, rows), a map to shape (latent, sums)."""
        by_input = weights.T.tocsr()[np.repeat(np.arange(self.n), self.k)]
        matrix = SparseMatrix(row_kronecker(self._stacked.scipy, by_input))
        return lambda by_row: (matrix.T @ by_row.reshape(-1)).reshape(-1, weights.shape[0])

    def constants(self) -> Tensor:
        """c(θ): shape (rows, k)."""
        columns = [self._zeros] * self.k
        for slot, design, reads in self.designs:
            if not design.reads and (part := slot.term(design, None)) is not None:
                columns[slot.predictor] = columns[slot.predictor] + part
            if design.reads and (added := slot.term.read_constants(design)) is not None:
                columns[reads] = added.unbind(1)
        return torch.stack(columns, dim=1)

    def inputs(self, u: Tensor) -> Tensor:
        return self.gather(u) + self.constants()

    def predictors(self, inputs: Tensor) -> Tensor:
        """The predictors as a likelihood takes them: shape (rows,) if there is one, else (rows, predictors)."""
        if self.is_linear:
            return inputs[:, 0] if self.k == 1 else inputs
        columns = list(inputs[:, : self.n_predictors].unbind(1))
        for slot, design, reads in self.designs:
            if design.reads:
                columns[slot.predictor] = columns[slot.predictor] + slot.term(design, inputs[:, reads])
        return columns[0] if self.n_predictors == 1 else torch.stack(columns, dim=1)

    def bends(self, inputs: Tensor) -> tuple[Tensor, list[tuple[int, slice, Tensor]]]:
        """The differentiable `jacobian`, and each non-linear term's predictor, reads and second derivatives in them."""
        jacobian = inputs.new_zeros(self.n, self.n_predictors, self.k)
        jacobian.diagonal(dim1=1, dim2=2).fill_(1)
        bends = []
        for slot, design, reads in self.designs:
            if design.reads:
                jacobian[:, slot.predictor, reads], bend = row_derivatives(partial(slot.term, design), inputs[:, reads])
                bends.append((slot.predictor, reads, bend))
        return jacobian, bends

    def jacobian(self, inputs: Tensor) -> Tensor:
        """The derivative of each row's predictors in its inputs: shape (rows, predictors, k)."""
        return self.bends(inputs)[0].detach()


def _placed(matrix: sp.csr_matrix, place: slice, shape: tuple[int, int]) -> sp.csr_matrix:
    matrix = sp.csr_matrix(matrix)
    if matrix.shape != (shape[0], place.stop - place.start):
        raise ValueError(f"A design matrix has shape {matrix.shape}; expected {(shape[0], place.stop - place.start)}.")
    placed = sp.csr_matrix((matrix.data, matrix.indices + place.start, matrix.indptr), shape=shape, copy=True)
    placed.sum_duplicates()
    return placed
