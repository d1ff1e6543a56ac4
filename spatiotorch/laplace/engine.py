"""What the Laplace module asks of a way of doing the linear algebra."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from torch import Tensor

from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.laplace.posterior import Posterior


class Engine(ABC):
    """Holds a model, its observations and the latest mode.

    Attributes:
        state: the latest mode, from which the next search starts. It is never changed in place, so that setting an
            earlier one back undoes an evaluation.
        iterations: the inner iterations of the latest evaluation.
        threads: if above 1, its operations are best left to one thread each, and so many can run at once.
    """

    state: Any = None
    iterations: int = 0
    threads: int = 1

    @abstractmethod
    def evaluate(self, tolerance: float) -> tuple[Tensor, Tensor | None]:
        """The negative log marginal likelihood and, if gradients are enabled, a value with the same gradient."""

    @abstractmethod
    def information(self, vector: ParameterVector) -> Tensor:
        """A cheap symmetric stand-in for the Hessian in θ at the latest evaluation, on the host."""

    def independent_parts(self, vector: ParameterVector) -> np.ndarray:
        """A label for each entry of θ, such that the objective is a sum of functions of one label's entries each."""
        return np.zeros(len(vector), dtype=np.int64)

    @abstractmethod
    def posterior(self, vector: ParameterVector, root: Tensor) -> Posterior:
        """The posterior at the present parameters, whose covariance is root @ root.T."""

    @abstractmethod
    def latent(self) -> dict[str, Tensor]:
        """The latest mode, by term."""

    @abstractmethod
    def resume(self, latent: dict[str, Tensor]) -> None:
        """Start the next search from values that `latent` once gave."""

    @property
    @abstractmethod
    def factorizations(self) -> int:
        """How often the Hessian of the latent values has been factored."""
