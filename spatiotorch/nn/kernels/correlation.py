"""Correlation matrices by partial correlations (Lewandowski, Kurowicka and Joe 2009), and their prior.

The partial correlations z[b, a], a < b, lie anywhere in (-1, 1). The Cholesky factor of the correlation matrix P is

    L[b, a] = z[b, a] Π_{c < a} √(1 - z[b, c]²),    with z[b, b] = 1.

Vectors of pairs are in the order (1, 2), (1, 3), (2, 3), (1, 4), ...
"""

import math

import torch
from torch import Tensor


def pair_indices(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The later and the earlier member of each pair."""
    later, earlier = torch.tril_indices(size, size, -1).to(device)
    return later, earlier


def cholesky_factor(partial: Tensor, size: int) -> Tensor:
    """L, shape (size, size), from the vector of partial correlations."""
    identity = torch.eye(size, dtype=partial.dtype, device=partial.device)
    lower = torch.zeros_like(identity).index_put(pair_indices(size, partial.device), partial)
    logs = torch.log1p(-lower.square())
    return (lower + identity) * torch.exp((logs.cumsum(1) - logs) / 2)


def partial_correlations(correlation: Tensor) -> Tensor:
    """The inverse of `cholesky_factor`, from a positive definite correlation matrix."""
    factor = torch.linalg.cholesky(correlation)
    left = factor.square().flip(1).cumsum(1).flip(1)
    pairs = pair_indices(len(factor), factor.device)
    return factor[pairs] / left[pairs].sqrt()


def log_uniform_marginals(factor: Tensor) -> Tensor:
    """The log density of P = L Lᵀ under which each correlation is uniform on (-1, 1).

    It is that of Barnard, McCulloch and Meng (2000) with v = J + 1 degrees of freedom. As each minor of P is det P
    times a diagonal entry of P⁻¹, it is Γ(v / 2)^J / Γ_J(v / 2) · (det P)^(-(v + J + 1) / 2) · Π (P⁻¹)_jj^(-v / 2).
    """
    size = len(factor)
    half = (size + 1) / 2
    constant = sum(math.lgamma(half) - math.lgamma(half - j / 2) for j in range(size))
    constant -= size * (size - 1) / 4 * math.log(math.pi)
    identity = torch.eye(size, dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    return constant - 4 * half * factor.diagonal().log().sum() - half * inverse.square().sum(0).log().sum()


def log_jointly_uniform(size: int) -> float:
    """The log density under which all correlation matrices are equally likely: minus the log of their volume."""
    return -sum((k - 1) * ((k - 1) * math.log(2) + 2 * math.lgamma(k / 2) - math.lgamma(k)) for k in range(2, size + 1))


def log_jacobian(partial: Tensor, size: int) -> Tensor:
    """log |d correlations / d w| for w = 2 atanh(partial)."""
    _, earlier = pair_indices(size, partial.device)
    return ((size - earlier) * torch.log1p(-partial.square()) / 2 - math.log(2)).sum()


def log_uniform_partials(partial: Tensor) -> Tensor:
    """The log density of w = 2 atanh(partial) under which each partial correlation is uniform on (-1, 1).

    It is log det P and a constant, so its mode does not depend on the order of the species.
    """
    return (torch.log1p(-partial.square()) - math.log(4)).sum()
