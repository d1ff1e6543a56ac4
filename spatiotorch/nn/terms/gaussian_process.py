"""An exact Gaussian process of one or several species, with one value for each row.

    cov(f_j(x), f_k(x')) = Σ_l L[j, l] L[k, l] c_l(x, x')

A model with such a term is fitted by the dense engine, whose time grows with the cube of the rows.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, final

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.linalg import eigh, require_memory
from spatiotorch.nn.kernels.inputs import STATIONARY, Inputs, between
from spatiotorch.nn.kernels.relatedness import Related
from spatiotorch.nn.kernels.species import CorrelationPrior, Sharing, SpeciesCovariance
from spatiotorch.nn.terms.base import Design, Start, Term
from spatiotorch.tables import column

if TYPE_CHECKING:
    from spatiotorch.nn.kernels.coregionalisation import Coregionalisation
    from spatiotorch.nn.kernels.library import Kernel


@final
class GaussianProcess(Term):
    """A smooth response to covariates, a spatial effect or a series.

    Args:
        inputs: expressions over columns, such as "scale(depth)" or ["x", "y"].
        kernel: rbf, matern32, linear, quadratic, categorical or constant; or any GPyTorch kernel.
        species: the column that names each row's species. Each has a variance and length-scales of its own.
        correlated: True estimates the correlation of each pair of species. A `Tree`, `Traits` or a data frame of
            correlations gives them instead, mixed with independence by an estimated weight.
        factors: correlate the species through this many latent factors instead.
        only: the species that the term applies to; by default all.
        variance: a known variance, which is then not estimated.
        correlation_prior: "marginal" makes each correlation uniform, "partial" each partial correlation, and "joint"
            the whole matrix. The default is the first for up to four species, and the second for more.

    Attributes:
        kernel: once the model is set up, the GPyTorch kernel over inputs and species.
    """

    kernel: "Coregionalisation"

    def __init__(
        self,
        inputs: str | Sequence[str],
        kernel: "str | Kernel" = "rbf",
        *,
        species: str | None = None,
        correlated: bool | Related = False,
        factors: int | None = None,
        only: Sequence[object] | None = None,
        variance: float | None = None,
        correlation_prior: CorrelationPrior | None = None,
    ) -> None:
        super().__init__()
        self.inputs = Inputs(inputs, kernel if isinstance(kernel, str) else None)
        self.sharing = Sharing(species, correlated, factors, only, variance, correlation_prior)
        # In a list it is no submodule: `setup` gives each species a copy of its parameters.
        self._pending = [kernel]

    @property
    def species(self) -> SpeciesCovariance:
        """The covariance among species, once the model is set up."""
        return self.kernel.species

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.inputs.columns, *self.sharing.columns)

    def setup(self, table: pd.DataFrame) -> None:
        from spatiotorch.nn.kernels.coregionalisation import Coregionalisation
        from spatiotorch.nn.kernels.library import named_kernel

        if not self._pending:
            return
        inputs, species = self.inputs, self.sharing.learn(table)
        inputs.learn(table, self.sharing.codes(table) >= 0)
        base = self._pending[0] if inputs.kernel is None else named_kernel(inputs.kernel, len(inputs.names))
        self.kernel, self._pending = Coregionalisation(base, species, inputs.names), []
        if inputs.kernel in STATIONARY:
            scales = self.kernel.shape["length_scale"]
            scales.suggest(between(inputs.shortest, inputs.longest).expand_as(scales.raw))

    def design(self, table: pd.DataFrame) -> Design:
        """`inputs` (rows, inputs) and `species` (rows,), which is -1 for a species that the term leaves out."""
        codes = self.sharing.codes(table)
        values = np.tile(self.inputs.lower, (len(table), 1))
        if (own := codes >= 0).any():
            values[own] = self.inputs(table if own.all() else table[own])
        if own.any() and not own.all() and self.inputs.columns:
            # The other rows' inputs have no effect and may be missing. Copying a site's keeps the site shared.
            cells = np.column_stack([pd.factorize(column(table, name))[0] for name in self.inputs.columns])
            sites = np.unique(cells, axis=0, return_inverse=True)[1]
            by_site = np.tile(self.inputs.lower, (len(table), 1))
            by_site[sites[own]] = values[own]
            values[~own] = by_site[sites[~own]]
        return Design(data={"inputs": torch.tensor(values), "species": torch.tensor(codes)})

    def start(self, design: Design, start: Start) -> None:
        self.species.start(start, design.data["species"].numpy(), self.inputs.magnitude, not self.inputs.columns)

    def loadings(self) -> Tensor:
        """L with a first row of zeros for the species left out, so that a species' row is its code plus one."""
        loadings = self.species.loadings()
        return torch.cat([loadings.new_zeros(1, loadings.shape[1]), loadings])

    @torch.no_grad()
    def prior_draws(self, table: pd.DataFrame, n: int, generator: torch.Generator) -> Tensor:
        """Joint draws (n, rows) from the prior."""
        loadings, data = self.loadings(), self.design(table).data
        device, rank = loadings.device, self.species.rank
        sites, positions = distinct_rows(data["inputs"].numpy())
        need = 8 * rank * (6 * len(sites) ** 2 + 2 * n * len(table))
        require_memory(need, f"Drawing a Gaussian process at {len(sites):,} sites", "Use fewer rows.", device)
        inputs = data["inputs"][sites].to(device)
        noise = torch.randn(rank, len(sites), n, dtype=torch.float64, generator=generator, device=generator.device)
        components = square_root(self.kernel.components(inputs, inputs)) @ noise.to(device)
        by_row = components.index_select(1, torch.as_tensor(positions, device=device))
        return torch.einsum("il,lin->ni", loadings.index_select(0, data["species"].to(device) + 1), by_row)


def distinct_rows(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One position for each distinct row of a matrix, and each row's place among those."""
    padded = np.column_stack([np.zeros(len(values)), values])
    _, first, places = np.unique(padded, axis=0, return_index=True, return_inverse=True)
    return first, places.reshape(-1)


def square_root(covariance: Tensor) -> Tensor:
    """The symmetric root of matrices that may be singular. Unlike their eigenvectors, it is unique."""
    values, axes = eigh(covariance)
    return (axes * values.clamp_min(0).sqrt()[..., None, :]) @ axes.mT
