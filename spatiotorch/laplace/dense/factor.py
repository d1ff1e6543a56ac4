"""The Gaussian approximation for a prior covariance K and a diagonal curvature W, neither of which need be invertible.

With R = (K + W⁻¹)⁻¹ the posterior covariance is Σ = K - K R K. For D = √W where W is positive, R₊ = D B⁻¹ D with
B = I + D K D, whose eigenvalues are at least 1. Any negative curvature, -E², is taken in afterwards:

    R = R₊ - U C⁻¹ Uᵀ,    U = (I - R₊ K) E,    C = I - E K U,    det(I + K W) = det B · det C,

and C is positive definite exactly when the point is a minimum.
"""

import torch
from torch import Tensor

from spatiotorch.errors import NotPositiveDefiniteError
from spatiotorch.laplace.dense.blocks import Blocks

# No sum can tell this curvature from zero, but it can be divided by.
NEGLIGIBLE = 1e-60


class DenseFactor:
    """Vectors are in the order of the table's rows, and matrices in that of `blocks`."""

    def __init__(self, blocks: Blocks, prior: Tensor, curvature: Tensor) -> None:
        self.blocks, self.prior, self.curvature = blocks, prior, curvature
        padded = blocks.pad(curvature)
        self._root = root = padded.clamp_min(NEGLIGIBLE).sqrt()
        scaled = (prior * root).mul_(root.mT)
        scaled.diagonal(dim1=1, dim2=2).add_(1)
        self._lower = _cholesky(scaled)
        self.logdet = 2 * self._lower.diagonal(dim1=1, dim2=2).log().sum()
        self._negative: Tensor | None = None
        if (curvature < 0).any():
            lacking = (-padded).clamp_min(0).sqrt()
            basis = torch.diag_embed(lacking[..., 0]) - self._positive_part(prior * lacking.mT)
            core = -lacking * (prior @ basis)
            core.diagonal(dim1=1, dim2=2).add_(1)
            lower = _cholesky(core)
            self.logdet = self.logdet + 2 * lower.diagonal(dim1=1, dim2=2).log().sum()
            self._negative = torch.linalg.solve_triangular(lower, basis.mT, upper=False)

    def weigh(self, x: Tensor) -> Tensor:
        """R x."""
        return self.blocks.unpad(self._weighed(self.blocks.pad(x)), x)

    def relax(self, x: Tensor) -> Tensor:
        """(I + W K)⁻¹ x = x - R K x, which K turns into Σ x."""
        padded = self.blocks.pad(x)
        return self.blocks.unpad(padded - self._weighed(self.prior @ padded), x)

    def explained(self, cross: Tensor, *, diagonal: bool) -> Tensor:
        """Xᵀ R X, or its diagonal, for X of shape (rows, m): what the data take off a prior covariance."""
        padded = self.blocks.pad(cross)
        gained = torch.linalg.solve_triangular(self._lower, self._root * padded, upper=False).flatten(0, 1)
        total = gained.square().sum(0) if diagonal else gained.T @ gained
        if self._negative is None:
            return total
        lost = (self._negative @ padded).flatten(0, 1)
        return total - (lost.square().sum(0) if diagonal else lost.T @ lost)

    def weights_and_variances(self) -> tuple[Tensor, Tensor]:
        """R, and the diagonal of Σ. As D Σ₊ = B⁻¹ D K, the diagonal needs no matrix product."""
        weights = torch.cholesky_inverse(self._lower).mT.mul_(self._root.mT)
        variances = (weights * self.prior).sum(2, keepdim=True) / self._root
        weights.mul_(self._root)
        if self._negative is not None:
            weights -= self._negative.mT @ self._negative
            variances += (self._negative @ self.prior).square().sum(1)[..., None]
        return weights, self.blocks.unpad(variances, self.curvature)

    def _positive_part(self, x: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._lower, self._root * x, upper=False)
        return self._root * torch.linalg.solve_triangular(self._lower.mT, half, upper=True)

    def _weighed(self, x: Tensor) -> Tensor:
        positive = self._positive_part(x)
        return positive if self._negative is None else positive - self._negative.mT @ (self._negative @ x)


def _cholesky(matrices: Tensor) -> Tensor:
    # The matrices are symmetric, and their transposes are laid out as LAPACK wants them.
    lower, failures = torch.linalg.cholesky_ex(matrices.mT)
    if failures.any() or not lower.diagonal(dim1=1, dim2=2).isfinite().all():
        raise NotPositiveDefiniteError("The Hessian of the latent values is not positive definite.")
    return lower
