"""Gaussian processes of one or several species on the sparse engine, which go beside any other terms.

Species j has f_j(x) = Σ_l L[j, l] g_l(x), where each component g_l has a length-scale or range of its own.
"""

from abc import ABC
from collections.abc import Sequence
from typing import final

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.nn.kernels.inputs import Inputs
from spatiotorch.nn.kernels.relatedness import Related
from spatiotorch.nn.kernels.species import CorrelationPrior, Sharing, SpeciesCovariance
from spatiotorch.nn.precisions.barrier import Barrier
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.basis import BasisComponents
from spatiotorch.nn.precisions.coregionalised import Coregionalised, MeshComponents, SharedComponents
from spatiotorch.nn.precisions.indicators import indicator, row_kronecker
from spatiotorch.nn.precisions.matern import Matern
from spatiotorch.nn.terms.base import Design, Read, Start, Term

SIZE = 20
BOUNDARY = 2.0


class CoregionalisedTerm(Term, ABC):
    precision: Coregionalised

    @property
    def species(self) -> SpeciesCovariance:
        """The covariance among species, once the model is set up."""
        return self.precision.species

    def design(self, table: pd.DataFrame) -> Design:
        factors, data = self.species.factors, {"species": torch.tensor(self.precision.sharing.codes(table))}
        if factors is None:
            return Design(self.precision.project(table), data)
        matrix = self.precision.project_component(table)
        picks = [indicator(np.full(len(table), k), factors) for k in range(factors)]
        reads = tuple(Read(self, row_kronecker(pick, matrix)) for pick in picks)
        return Design(data=data, reads=reads)

    def forward(self, design: Design, reads: Tensor | None) -> Tensor | None:
        if reads is None:
            return None
        return (self.species.loadings().index_select(0, design.data["species"].clamp_min(0)) * reads).sum(1)

    def start(self, design: Design, start: Start) -> None:
        inputs = self.precision.inputs if isinstance(self.precision, BasisComponents) else None
        magnitude, is_intercept = (1.0, False) if inputs is None else (inputs.magnitude, not inputs.columns)
        self.species.start(start, design.data["species"].numpy(), magnitude, is_intercept)


@final
class BasisProcess(CoregionalisedTerm):
    """A `GaussianProcess` as a sum of basis functions, whose cost grows only in proportion to the rows.

    The rbf and matern32 kernels are approximated, and the others are exact.

    Args:
        size: the number of functions for each input. More of them can follow a shorter length-scale.
        boundary: the width of the functions' interval over that of the data. A wider one suits a longer length-scale.
    """

    precision: BasisComponents

    def __init__(
        self,
        inputs: str | Sequence[str],
        kernel: str = "rbf",
        *,
        size: int = SIZE,
        boundary: float = BOUNDARY,
        species: str | None = None,
        correlated: bool | Related = False,
        factors: int | None = None,
        only: Sequence[object] | None = None,
        variance: float | None = None,
        correlation_prior: CorrelationPrior | None = None,
    ) -> None:
        if not isinstance(kernel, str):
            raise InputError("A BasisProcess takes a kernel by its name. For a GPyTorch kernel use GaussianProcess.")
        sharing = Sharing(species, correlated, factors, only, variance, correlation_prior)
        super().__init__(BasisComponents(Inputs(inputs, kernel), size, boundary, sharing))

    @property
    def inputs(self) -> Inputs:
        return self.precision.inputs


@final
class CoregionalisedField(CoregionalisedTerm):
    """A spatial field for each species, made of copies of `matern` that have a range each and share any anisotropy.

    Any precision but a `Matern` or a `Barrier` is not copied, so the species share its parameters. The other arguments
    are those of `GaussianProcess`.
    """

    def __init__(
        self,
        matern: Precision,
        *,
        species: str | None = None,
        correlated: bool | Related = False,
        factors: int | None = None,
        only: Sequence[object] | None = None,
        variance: float | None = None,
        correlation_prior: CorrelationPrior | None = None,
    ) -> None:
        sharing = Sharing(species, correlated, factors, only, variance, correlation_prior)
        has_one_range = isinstance(matern, Matern | Barrier)
        super().__init__((MeshComponents if has_one_range else SharedComponents)(matern, sharing))  # type: ignore[arg-type]
