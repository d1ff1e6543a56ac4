"""Algebra on one small matrix for each row of a table."""

import torch
from torch import Tensor

# CUDA's batched routine is reported to fail from about 32,000 matrices.
MOST_AT_ONCE = 16_384


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.eigh`, for any number of matrices."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0], torch.ones_like(matrices)
    if matrices.shape[:-2].numel() <= MOST_AT_ONCE:
        return tuple(torch.linalg.eigh(matrices))
    values, axes = zip(*map(torch.linalg.eigh, matrices.flatten(0, -3).split(MOST_AT_ONCE)), strict=True)
    return torch.cat(values).view(matrices.shape[:-1]), torch.cat(axes).reshape(matrices.shape)
