"""The covariance among species of the process errors, Σ = F Fᵀ + diag(sd²).

For "full", Σ = F Fᵀ with F a Cholesky factor whose diagonal is `sd`. For k factors F is lower trapezoidal, of shape
(P, k). "diagonal" and "scalar" have no F.
"""

from collections.abc import Sequence
from typing import Literal, final

import numpy as np
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.nn.constraints import Open, Real, Scale
from spatiotorch.nn.interactions.base import host, square_matrix
from spatiotorch.nn.parameter import Derived, Module, Parameter

Structure = Literal["full", "diagonal", "scalar"] | int

# Σ must have an inverse. The authors add 1e-6 to its diagonal for that; this is the same limit on a standard deviation.
LEAST_SD = 1e-3


@final
class ProcessCovariance(Module):
    """Call it for Σ. `structure` is "full", "diagonal", "scalar", or a number of factors beside a diagonal."""

    places: Tensor
    frame: Tensor

    def __init__(self, species: Sequence[str], structure: Structure = "full") -> None:
        super().__init__()
        self.species, self.size, self.structure = list(species), len(species), structure
        self.factors = structure if isinstance(structure, int) and not isinstance(structure, bool) else 0
        if structure not in ("full", "diagonal", "scalar") and self.factors < 1:
            raise InputError(
                f"The process covariance must be full, diagonal, scalar or a number of factors, not {structure!r}."
            )
        most = max(k for k in range(self.size + 1) if k == 0 or (self.size - k) ** 2 >= self.size + k)
        if self.factors > most:
            raise InputError(
                f"{self.factors} factors and a diagonal have more parameters than a full covariance of {self.size} "
                f"species. Use {f'at most {most}, or ' if most else ''}`full`."
            )
        rows, cols = np.indices((self.size, self.size))
        self._filled = rows > cols if structure == "full" else (rows >= cols) & (cols < self.factors)
        self.is_diagonal = not self._filled.any()
        labels = ["all"] if structure == "scalar" else self.species
        self.process_scale = Parameter([1.0] * len(labels), Scale(LEAST_SD), labels=[labels], reported=False)
        self.process_loading = Parameter([0.0] * int(self._filled.sum()), reported=False)
        self.register_buffer("places", torch.tensor(np.flatnonzero(self._filled)), persistent=False)
        # The factors' zeros lie in a basis taken from the start, so that no species need load on a given factor.
        self.register_buffer("frame", torch.eye(self.size, dtype=torch.float64))

    def forward(self) -> Tensor:
        own, loadings = torch.diag(self.process_scale.value.expand(self.size)), self.process_loading.value
        factor = own.new_zeros(self.size**2).index_add(0, self.places, loadings).view(self.size, -1)
        if self.structure == "full":
            return (factor + own) @ (factor + own).T
        factor = self.frame @ factor
        return factor @ factor.T + own**2

    def _scale_by(self, scale: float) -> None:
        """Take the units of the predictor."""
        self.process_scale.constraint = Scale(LEAST_SD * scale)
        self.process_loading.constraint = Real(0.2 * scale)

    def _suggest(self, covariance: np.ndarray) -> None:
        if not self.process_loading.chosen.any():
            for parameter, value in self._nearest(covariance):
                parameter.suggest(torch.tensor(value))

    def assign(self, matrix: object, *, fixed: bool = False) -> None:
        """Start Σ at `matrix`, or fix it there."""
        given = square_matrix(matrix, self.size)
        if not np.allclose(given, given.T) or np.linalg.eigvalsh(given)[0] <= 0:
            raise InputError("A covariance must be symmetric and positive definite.")
        for parameter, value in self._nearest(given, 2000):
            (parameter.fix if fixed else parameter.start)(torch.tensor(value))
        if fixed and np.abs(host(self()) - given).max() > 1e-6 * given.max():
            shape = f"made of {self.factors} factor(s) and a diagonal" if self.factors else self.structure
            raise InputError(f"The matrix is not {shape}, or is all but singular. Change `process_covariance`.")

    def derived(self) -> dict[str, Derived]:
        covariance = self()
        sd = covariance.diagonal().sqrt()
        return {
            "process_covariance": Derived(covariance, [self.species, self.species]),
            "process_sd": Derived(sd, [self.species], Open()),
        }

    def _nearest(self, covariance: np.ndarray, rounds: int = 1) -> list[tuple[Parameter, np.ndarray]]:
        variances, factor = covariance.diagonal(), np.zeros_like(covariance)
        if self.structure == "full":
            factor = np.linalg.cholesky(covariance)
            variances = factor.diagonal() ** 2
        elif self.structure == "scalar":
            variances = variances.mean(keepdims=True)
        elif self.factors:
            variances = variances / 2
            for _ in range(rounds):
                values, frame = np.linalg.eigh(np.diag(variances) - covariance)
                factor = np.diag(np.sqrt(np.maximum(-values, 0)) * (np.arange(self.size) < self.factors))
                left = covariance.diagonal() - np.square(frame @ factor).sum(axis=1)
                variances = np.maximum(left, 1e-2 * covariance.diagonal() / rounds)
            self.frame.copy_(torch.tensor(frame))
        return [(self.process_scale, np.sqrt(variances)), (self.process_loading, factor[self._filled])]
