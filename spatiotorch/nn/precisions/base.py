"""The precision Q of a Gaussian vector of `size` latent values: a fixed sparse pattern and differentiable values."""

from abc import ABC, abstractmethod

import pandas as pd
import scipy.sparse as sp
from torch import Tensor

from spatiotorch import linalg
from spatiotorch.domains.mesh import Mesh
from spatiotorch.nn.parameter import Module


class Precision(Module, ABC):
    """A subclass sets `pattern`, in its constructor or in `setup`, and gives `values` and `project`.

    The other methods then work through a sparse factorization; give them too where structure makes them cheaper.

    Attributes:
        mesh: the mesh whose vertices are the last, fastest axis of the latent values, if any. Maps use it.
    """

    pattern: linalg.Pattern
    mesh: Mesh | None = None

    def __init__(self) -> None:
        super().__init__()
        self._analysed: tuple[linalg.Pattern, linalg.Solver] | None = None

    @abstractmethod
    def values(self) -> Tensor:
        """The entries of Q in the order of `pattern`: shape (pattern.nnz,)."""

    @abstractmethod
    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        """The matrix, rows of the table by latent values, that carries the latent values to the rows."""

    @property
    def size(self) -> int:
        return self.pattern.size

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that `project` reads."""
        return ()

    def setup(self, table: pd.DataFrame) -> None:
        """Learn levels and starting values from the observations. A shared module is set up once for each use."""

    def covers(self, table: pd.DataFrame) -> bool:
        """False if the table has levels or times that `extend` must add before it can be projected."""
        return True

    def extend(self, table: pd.DataFrame) -> None:
        """Add the table's new levels or later times, leaving the distribution of the present ones unchanged."""

    def entries(self) -> pd.DataFrame:
        """What each latent value stands for: one row each, in columns such as the vertex's coordinates or the year."""
        return pd.DataFrame({"entry": range(self.size)})

    def forward(self) -> Tensor:
        return self.values()

    def logdet(self) -> Tensor:
        """log det Q, differentiable."""
        return linalg.logdet(self._sparse_solver(), self.values())

    def multiply(self, x: Tensor) -> Tensor:
        """Q x for x of shape (size,) or (size, m)."""
        return self.pattern.matvec(self.values(), x)

    def solve(self, b: Tensor) -> Tensor:
        """Q⁻¹ b for b of shape (size, m). Not differentiable."""
        return self._sparse_solver().factor(self.values().detach()).solve(b)

    def colour(self, noise: Tensor) -> Tensor:
        """Draws with covariance Q⁻¹ from standard normal `noise` of shape (size, m). Not differentiable."""
        return self._sparse_solver().factor(self.values().detach()).colour(noise)

    def to_scipy(self) -> sp.csr_matrix:
        return self.pattern.to_scipy(self.values().detach())

    def to_torch(self) -> Tensor:
        """Q as a `torch.sparse` tensor."""
        return self.pattern.to_torch(self.values())

    def to_torch_sparse(self) -> object:
        """Q as a `torch_sparse.SparseTensor`; needs the optional package torch-sparse."""
        return self.pattern.to_torch_sparse(self.values())

    def _sparse_solver(self) -> linalg.Solver:
        if self._analysed is None or self._analysed[0] is not self.pattern:
            self._analysed = self.pattern, linalg.Solver(self.pattern)
        return self._analysed[1]
