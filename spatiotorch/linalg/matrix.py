"""Constant sparse matrices: y = A x, for A of shape (p, n) and x of shape (n,) or (n, m)."""

import sys
from typing import Any, final

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.linalg.checks import check_operand
from spatiotorch.linalg.immutable import Constant
from spatiotorch.linalg.row_sums import RowSums


def as_scipy(matrix: Any) -> sp.csr_array:
    """A float64 CSR copy of a SciPy, torch.sparse, torch-sparse or dense matrix, with repeated entries summed."""
    # Whoever holds a SparseTensor has imported its package, so the optional extra is never imported here.
    torch_sparse = sys.modules.get("torch_sparse")
    if torch_sparse is not None and isinstance(matrix, torch_sparse.SparseTensor):
        rows, cols, values = matrix.coo()
        values = torch.ones_like(rows) if values is None else values
        shape = tuple(matrix.sizes())
        matrix = torch.sparse_coo_tensor(torch.stack([rows, cols]), values, shape, check_invariants=False)
    if isinstance(matrix, Tensor):
        matrix = _from_torch(matrix.detach().cpu())
    elif not sp.issparse(matrix):
        try:
            matrix = np.asarray(matrix)
        except ValueError as error:
            raise InputError("Expected a matrix, but its rows differ in length.") from error
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise InputError(f"Expected a matrix of real numbers, but got {matrix.dtype} of shape {matrix.shape}.")
    result = sp.csr_array(matrix.astype(np.float64))
    result.sum_duplicates()
    return result


def _from_torch(matrix: Tensor) -> np.ndarray | sp.coo_array:
    if matrix.layout != torch.strided:
        matrix = matrix.to_sparse_coo().coalesce()
        if matrix.sparse_dim() == matrix.ndim == 2:
            return sp.coo_array((matrix.values().numpy(), tuple(matrix.indices().numpy())), shape=tuple(matrix.shape))
    return matrix.to_dense().numpy()


@final
class SparseMatrix(Constant):
    """A matrix without parameters. `A @ x` runs on the device of x and is differentiable any number of times."""

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        self.scipy = as_scipy(matrix)
        self.shape: tuple[int, int] = self.scipy.shape
        if max(*self.shape, self.scipy.nnz) < 2**31:
            # Products are bound by memory traffic.
            self.scipy.indices = self.scipy.indices.astype(np.int32, copy=False)
            self.scipy.indptr = self.scipy.indptr.astype(np.int32, copy=False)

    def __repr__(self) -> str:
        return f"SparseMatrix(shape={self.shape}, nnz={self.scipy.nnz})"

    @property
    def T(self) -> "SparseMatrix":
        return self._cached("transpose", lambda: SparseMatrix(self.scipy.T))

    def __matmul__(self, x: Tensor) -> Tensor:
        check_operand(x, self.shape[1])
        return self._apply(x, False)

    def _apply(self, x: Tensor, transposed: bool) -> Tensor:
        if x.requires_grad and torch.is_grad_enabled():
            return _Product.apply(self, x, transposed)
        if x.is_cpu:
            # SciPy's transpose is a view, so a backward pass needs no second copy of the matrix.
            matrix = self._cached("view", lambda: self.scipy.T) if transposed else self.scipy
            return torch.from_numpy(matrix @ x.numpy(force=True))
        sums, values = self._cached((x.device, transposed), lambda: self._on(x.device, transposed))
        return sums(values, x)

    def _on(self, device: torch.device, transposed: bool) -> tuple[RowSums, Tensor]:
        matrix = self.scipy.T.tocsr() if transposed else self.scipy
        return RowSums(matrix.indptr, matrix.indices, device), torch.from_numpy(matrix.data).to(device)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: SparseMatrix, x: Tensor, transposed: bool) -> Tensor:
        ctx.matrix, ctx.transposed = matrix, transposed
        return matrix._apply(x, transposed)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, None]:
        return None, ctx.matrix._apply(grad, not ctx.transposed), None
