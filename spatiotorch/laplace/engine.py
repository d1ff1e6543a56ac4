"""What the Laplace module asks of a way of doing the linear algebra."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spatiotorch.errors import NumericalError
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.laplace.posterior import Posterior
from spatiotorch.laplace.tolerances import VALUE_ALONE


class Guesses(NamedTuple):
    """Matrices on the host, one of which may be close to the Hessian of nll among some entries of θ."""

    entries: list[int]
    matrices: list[Tensor]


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
    _guess: Tensor | None = None

    def evaluate(self, tolerance: float) -> tuple[Tensor, Tensor | None]:
        """The negative log marginal likelihood and, if gradients are enabled, a value with the same gradient."""
        mode, value, surrogate = self._evaluate(tolerance if torch.is_grad_enabled() else VALUE_ALONE)
        if not math.isfinite(value):
            raise NumericalError("The likelihood is not finite at these parameter values.")
        self.state, self.iterations = mode, mode.iterations
        return value, surrogate

    @abstractmethod
    def _evaluate(self, tolerance: float) -> tuple[Any, Tensor, Tensor | None]:
        """The mode, found from `_start`, and the two values of `evaluate`."""

    @property
    def _start(self) -> Any:
        return self._guess if self.state is None else self.state

    @abstractmethod
    def information(self, vector: ParameterVector) -> Tensor:
        """A cheap symmetric stand-in for the Hessian in θ at the latest evaluation, on the host."""

    def together(self, setters: Sequence[Callable[[], None]], tolerance: float) -> Generator[int, None, None]:
        """Counts through points near the latest mode, each of which the caller then evaluates once.

        Each of `setters` puts one point's parameters in place, so that the engine may do ahead what they can share.
        """
        yield from range(len(setters))

    def guess_hessian(self, vector: ParameterVector) -> Guesses | None:
        """At the latest evaluation, for the entries that the engine can treat without a factorization each."""
        return None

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
