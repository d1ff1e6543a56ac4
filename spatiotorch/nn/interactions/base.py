"""The interaction matrix B of P species, in which B[i, j] is the effect of the log density of j on the growth of i."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.flags import require_flags
from spatiotorch.nn.parameter import Derived, Module, Parameter
from spatiotorch.nn.torch_priors import Priors, TorchPrior, as_prior

Bounds = tuple[float, float]
BOUNDS = (-2.0, -0.01)


class Interactions(Module, ABC):
    """Call it for B. A subclass gives `forward` and `nearest`, and has no more free numbers than its matrices need.

    Attributes:
        priors: of the entries of B, by position in row-major order, or of all under None. They have no Jacobian.
    """

    form: str
    bounds: Bounds | None = None

    def __init__(self, species: Sequence[str], rank: int) -> None:
        super().__init__()
        self.species, self.size, self.rank = list(species), len(species), rank
        self.priors = Priors({})
        if isinstance(rank, bool) or not isinstance(rank, int | np.integer) or not 0 <= rank <= self.size:
            raise InputError(
                f"The rank must be a whole number from 0 to the number of species, {self.size}, not {rank!r}."
            )

    @abstractmethod
    def forward(self) -> Tensor:
        """B, of shape (P, P)."""

    @abstractmethod
    def nearest(self, matrix: np.ndarray, margin: float) -> list[tuple[Parameter, np.ndarray]]:
        """Turn any axes of reference towards `matrix`, and give the parameters' values for a B that is close to it.

        That B is `matrix` itself if the form allows it, except that eigenvalues keep `margin` inside their bounds.
        """

    @property
    def nonzero(self) -> np.ndarray:
        """Where B may be other than zero."""
        return np.full((self.size, self.size), self.rank > 0)

    def entry(self, position: int) -> tuple[Parameter, int] | None:
        """The number that is B's entry at this position in row-major order, if the form has one for it."""
        return None

    def log_prior(self) -> Tensor | None:
        if not self.priors:
            return None
        matrix, parts = self(), []
        for entry, given in self.priors.items():
            chosen = np.arange(self.size**2) == entry
            if entry is None:
                chosen = self.nonzero.ravel() & ~np.isin(
                    np.arange(self.size**2), [e for e in self.priors if e is not None]
                )
            if isinstance(density := as_prior(given), TorchPrior) and density.joint:
                raise InputError("A prior of the interactions is for one entry at a time, such as a Normal.")
            parts.append(density(matrix).reshape(-1)[torch.tensor(chosen, device=matrix.device)].sum())
        return torch.stack(parts).sum()

    @property
    def is_chosen(self) -> bool:
        """Whether the user has started or fixed all of B."""
        return all(bool(part.chosen.all()) for part in self.children() if isinstance(part, Parameter))

    def suggest(self, matrix: np.ndarray) -> None:
        """Start near `matrix`, unless the user has chosen a start."""
        if not self.is_chosen:
            for parameter, value in self.nearest(matrix, 0.02):
                parameter.suggest(torch.tensor(value))

    def assign(self, matrix: object, *, fixed: bool = False) -> None:
        """Start B at `matrix`, or fix it there."""
        require_flags(fixed=fixed)
        given = square_matrix(matrix, self.size)
        for parameter, value in self.nearest(given, 0.0):
            (parameter.fix if fixed else parameter.start)(torch.tensor(value))
        # A matrix typed with three or four digits has its rank only to that accuracy; a fixed one must be kept.
        if (gap := np.abs(host(self()) - given).max()) > (1e-6 if fixed else 1e-2):
            raise InputError(
                f"The matrix is not of form '{self.form}' with rank {self.rank}: the nearest one differs by {gap:.2g}. "
                f"Its eigenvalues are {np.round(np.linalg.eigvals(given), 4).tolist()}. Change the rank or form."
            )

    def derived(self) -> dict[str, Derived]:
        return {"interactions": Derived(self(), [self.species, self.species])}

    def extra_repr(self) -> str:
        return f"rank={self.rank}, species={self.species}"


def square_matrix(matrix: object, size: int) -> np.ndarray:
    try:
        given = host(matrix) if isinstance(matrix, Tensor) else np.array(matrix, dtype=float)
    except (TypeError, ValueError):
        given = np.zeros(0)
    if given.shape != (size, size) or not np.isfinite(given).all():
        raise InputError(f"Give {size} rows of {size} finite numbers, in the order of the species.")
    return given


def host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
