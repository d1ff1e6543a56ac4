"""The precision of values u_j = Σ_l L[j, l] g_l for several species, where component g_l has the precision Q_l:

    Q = Σ_l m_l m_lᵀ ⊗ Q_l,    with m_l the l-th row of L⁻¹.

The values lie species by species, so that a row of a table touches those of its own species alone. With latent factors
L has no inverse; the values are then the components themselves, and the term applies the loadings.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self, final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.linalg import Pattern
from spatiotorch.nn.kernels.inputs import between, length_scale_span, length_scales
from spatiotorch.nn.kernels.species import Sharing, SpeciesCovariance
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.indicators import indicator, row_kronecker
from spatiotorch.nn.precisions.matern import MeshPrecision
from spatiotorch.nn.sharing import once_per_evaluation, one_evaluation


class Coregionalised(Precision, ABC):
    """A subclass describes the components, which share one pattern, `_inner`."""

    species: SpeciesCovariance
    sources: Tensor
    pairs: Tensor
    _inner: Pattern

    def __init__(self, sharing: Sharing) -> None:
        super().__init__()
        self.sharing = sharing
        self._is_set_up = False
        for name in ("sources", "pairs"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.int64), persistent=False)

    @abstractmethod
    def _learn(self, table: pd.DataFrame, own: np.ndarray) -> None:
        """Make the components' parameters and `_inner`. `own` marks the rows of the term's species."""

    @abstractmethod
    def _project(self, table: pd.DataFrame) -> sp.csr_matrix:
        """The matrix that carries one component to the rows."""

    @abstractmethod
    def _entries(self) -> pd.DataFrame:
        """What each value of one component stands for."""

    @abstractmethod
    def _values(self) -> Tensor:
        """The entries of each Q_l: shape (components, entries)."""

    @abstractmethod
    def _logdet(self) -> Tensor:
        """Σ log det Q_l."""

    @abstractmethod
    def _solve(self, b: Tensor, root: bool) -> Tensor:
        """Q_l⁻¹, or a square root of it, times b[l], for b of shape (components, values, m)."""

    def setup(self, table: pd.DataFrame) -> None:
        if not self._is_set_up:
            self.species = self.sharing.learn(table)
            self._learn(table, self.sharing.codes(table) >= 0)
            self._index()
            self._is_set_up = True

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        codes = self.sharing.codes(table)
        return row_kronecker(indicator(codes.clip(min=0), self.species.size), self.project_component(table))

    def project_component(self, table: pd.DataFrame) -> sp.csr_matrix:
        """Rows by the values of one component; empty in the rows of species that the term leaves out."""
        own = np.flatnonzero(self.sharing.codes(table) >= 0)
        if len(own) == len(table):
            return self._project(table)
        if not len(own):
            return sp.csr_matrix((len(table), self._inner.size))
        return sp.csr_matrix(indicator(own, len(table)).T @ self._project(table.iloc[own]))

    def entries(self) -> pd.DataFrame:
        if self.species.components is None:
            return self._entries()
        name = self.sharing.column if self.species.factors is None else "factor"
        return pd.DataFrame({name: self.species.components}).merge(self._entries(), how="cross")

    @once_per_evaluation
    def values(self) -> Tensor:
        mixing = self._mixing()
        identity = torch.eye(len(mixing), dtype=mixing.dtype, device=mixing.device)
        inverse = torch.linalg.solve_triangular(mixing, identity, upper=False)
        weights = inverse.index_select(1, self.pairs[0]) * inverse.index_select(1, self.pairs[1])
        return (weights.T @ self._values()).reshape(-1).index_select(0, self.sources)

    def logdet(self) -> Tensor:
        return self._logdet() - 2 * self._inner.size * self._mixing().diagonal().log().sum()

    @torch.no_grad()
    def solve(self, b: Tensor) -> Tensor:
        mixing = self._mixing()
        mixed = (mixing.T @ b.reshape(len(mixing), -1)).reshape(len(mixing), self._inner.size, -1)
        return (mixing @ self._solve(mixed, root=False).flatten(1)).reshape(b.shape)

    @torch.no_grad()
    def colour(self, noise: Tensor) -> Tensor:
        components = self._solve(noise.reshape(self.species.rank, self._inner.size, -1), root=True)
        return (self._mixing() @ components.flatten(1)).reshape(noise.shape)

    def _mixing(self) -> Tensor:
        loadings = self.species.loadings()
        if self.species.factors is None:
            return loadings
        return torch.eye(self.species.rank, dtype=loadings.dtype, device=loadings.device)

    def _index(self) -> None:
        rank, inner = self.species.rank, self._inner
        outer = Pattern(rank, *(np.tril_indices(rank) if self.species.correlated else np.diag_indices(rank)))
        masks = [pattern.to_scipy(torch.ones(pattern.nnz, dtype=torch.float64)) for pattern in (outer, inner)]
        self.pattern = Pattern(rank * inner.size, *sp.tril(sp.kron(*masks, "coo")).nonzero())
        (a, i), (b, j) = np.divmod(self.pattern.rows, inner.size), np.divmod(self.pattern.cols, inner.size)
        self.sources = self.sources.new_tensor(outer.locate(a, b) * inner.nnz + inner.locate(i, j))
        self.pairs = self.pairs.new_tensor(np.stack([outer.rows, outer.cols]))


@final
class MeshComponents(Coregionalised):
    """Matérn fields on one mesh, with a range each. `matern` serves as the pattern of them all."""

    def __init__(self, matern: MeshPrecision, sharing: Sharing) -> None:
        super().__init__(sharing)
        self.mesh, self.anisotropy = matern.mesh, matern.anisotropy
        # In a tuple it is no submodule, so that its single range is neither estimated nor reported.
        kept = {id(matern.mesh): matern.mesh, id(matern.anisotropy): matern.anisotropy}
        self._hidden = (copy.deepcopy(matern, kept),)

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self._hidden[0].columns, *self.sharing.columns)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._hidden[0]._apply(fn)
        return super()._apply(fn, recurse)

    def _learn(self, table: pd.DataFrame, own: np.ndarray) -> None:
        matern = self._hidden[0]
        matern.setup(table[own])
        sites = np.unique(matern.mesh.points(table[own]), axis=0)
        if len(sites) < 2:
            raise InputError("A spatial field needs observations at more than one place.")
        # A Matérn field's range is twice its length-scale, in the convention of the kernels.
        shortest, longest = (2 * end.mean() for end in length_scale_span(sites))
        self.range = length_scales(self.species.for_components(), matern.range.value.detach(), unit=2.0)
        if not matern.range.chosen:
            self.range.suggest(torch.maximum(matern.range.value.detach() / 2, between(shortest, longest)))
        if not matern.range.free:
            self.range.fix(matern.range.value.detach())
        self._inner = matern.pattern

    def _project(self, table: pd.DataFrame) -> sp.csr_matrix:
        return self._hidden[0].project(table)

    def _entries(self) -> pd.DataFrame:
        return self._hidden[0].entries()

    def _values(self) -> Tensor:
        return torch.stack(self._each(lambda matern, _: matern.values()))

    def _logdet(self) -> Tensor:
        return torch.stack(self._each(lambda matern, _: matern.logdet())).sum()

    def _solve(self, b: Tensor, root: bool) -> Tensor:
        return torch.stack(self._each(lambda matern, k: (matern.colour if root else matern.solve)(b[k])))

    def _each(self, function: Callable[[MeshPrecision, int], Tensor]) -> list[Tensor]:
        matern, results = self._hidden[0], []
        for k, value in enumerate(self.range.value.reshape(-1)):
            with _with_range(matern, value), one_evaluation():
                results.append(function(matern, k))
        return results


@final
class SharedComponents(Coregionalised):
    """Components that all have one precision, and so share its parameters."""

    def __init__(self, base: Precision, sharing: Sharing) -> None:
        super().__init__(sharing)
        if not isinstance(base, Precision):
            raise InputError(
                f"A coregionalised field takes a precision, such as a Matern, not a {type(base).__name__}."
            )
        self.base, self.mesh = base, base.mesh

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.base.columns, *self.sharing.columns)

    def covers(self, table: pd.DataFrame) -> bool:
        return self.base.covers(table)

    def extend(self, table: pd.DataFrame) -> None:
        self.base.extend(table)
        self._inner = self.base.pattern
        self._index()

    def _learn(self, table: pd.DataFrame, own: np.ndarray) -> None:
        self.base.setup(table)
        self._inner = self.base.pattern

    def _project(self, table: pd.DataFrame) -> sp.csr_matrix:
        return self.base.project(table)

    def _entries(self) -> pd.DataFrame:
        return self.base.entries()

    def _values(self) -> Tensor:
        return self.base.values().expand(self.species.rank, -1)

    def _logdet(self) -> Tensor:
        return self.species.rank * self.base.logdet()

    def _solve(self, b: Tensor, root: bool) -> Tensor:
        return torch.stack([(self.base.colour if root else self.base.solve)(part) for part in b])


class _Given(torch.nn.Module):
    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.value = value


@contextmanager
def _with_range(matern: Any, value: Tensor) -> Iterator[None]:
    own, matern.range = matern.range, _Given(value)
    try:
        yield
    finally:
        matern.range = own
