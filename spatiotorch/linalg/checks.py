"""Checks on operands. The compiled loops do not check bounds, so these come first."""

import torch
from torch import Tensor

from spatiotorch.errors import InputError


def check_values(values: Tensor, nnz: int) -> None:
    if values.shape != (nnz,) or values.dtype != torch.float64:
        raise InputError(
            f"Expected one float64 value for each of the pattern's {nnz} entries, "
            f"but got {values.dtype} of shape {tuple(values.shape)}."
        )


def check_operand(x: Tensor, size: int) -> None:
    if x.ndim not in (1, 2) or x.shape[0] != size or x.dtype != torch.float64:
        raise InputError(
            f"Expected a float64 tensor of shape ({size},) or ({size}, m), but got {x.dtype} of shape {tuple(x.shape)}."
        )
