"""What a Cholesky factor offers, on any device."""

import torch
from torch import Tensor

from spatiotorch.errors import InputError, NotPositiveDefiniteError
from spatiotorch.linalg.checks import check_operand
from spatiotorch.linalg.immutable import Constant


class Factor(Constant):
    """The Cholesky factor of H, made by `Solver.factor`. Nothing here is differentiable.

    This class itself serves a matrix without rows. `logdet` is log det H, as a tensor without dimensions.
    """

    def __init__(self, size: int, logdet: Tensor) -> None:
        super().__init__()
        self._size, self.logdet = size, logdet

    def solve(self, b: Tensor) -> Tensor:
        """H⁻¹ b, for b of shape (n,) or (n, m)."""
        return self._apply(b, forward=True)

    def colour(self, noise: Tensor) -> Tensor:
        """Turn standard normal noise, of shape (n,) or (n, m), into draws with covariance H⁻¹."""
        return self._apply(noise, forward=False)

    def selected_inverse(self) -> Tensor:
        """The entries of H⁻¹ on the solver's pattern, in its order."""
        return self.logdet.new_zeros(0)

    def _substitute(self, b: Tensor, forward: bool) -> Tensor:
        """The backward substitution, after the forward one if that is asked for."""
        raise NotImplementedError

    def _apply(self, b: Tensor, forward: bool) -> Tensor:
        check_operand(b, self._size)
        if b.device != self.logdet.device:
            raise InputError(f"The factor is on {self.logdet.device}, but the right-hand side is on {b.device}.")
        return self._substitute(b, forward) if b.numel() else torch.zeros_like(b)


def not_positive_definite() -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError("The matrix is not positive definite, or has entries that are not finite.")
