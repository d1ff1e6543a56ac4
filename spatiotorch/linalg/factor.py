"""What a Cholesky factor offers, on any device."""

from collections.abc import Sequence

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


class Factors:
    """The factors of several matrices on one pattern, from `Solver.factor_each`. Tensors have a leading dimension."""

    def __init__(self, members: Sequence[Factor], logdet: Tensor) -> None:
        self.members, self.logdet = members, logdet

    def solve(self, b: Tensor) -> Tensor:
        """For b of shape (matrices, n) or (matrices, n, m)."""
        self._check(b)
        return torch.stack([member.solve(own) for member, own in zip(self.members, b, strict=True)])

    def selected_inverse(self) -> Tensor:
        return torch.stack([member.selected_inverse() for member in self.members])

    def _check(self, b: Tensor) -> None:
        if b.ndim < 2 or len(b) != len(self.members):
            raise InputError(
                f"Expected a right-hand side for each of {len(self.members)} matrices, not {list(b.shape)}."
            )


def not_positive_definite() -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError("The matrix is not positive definite, or has entries that are not finite.")
