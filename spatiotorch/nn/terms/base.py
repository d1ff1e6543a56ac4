"""A term turns the rows of a table into its part of a predictor.

With u the term's latent values, its part is

    design.matrix @ u + forward(design, reads)

Most terms have only one of the two: a field is a matrix, and a fixed effect is a `forward` that ignores `reads`. A term
that is not linear in the latent values lists the linear functions that it needs as `design.reads`; `forward` may then
combine them, row by row, in any smooth way, and the engine uses the exact Hessian.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.nn.parameter import Derived, Module
from spatiotorch.nn.precisions.base import Precision


@dataclass(frozen=True, eq=False)
class Summaries:
    """A few dense linear functions of one term's latent values, `weights @ u`, such as each year's mean of a field.

    They enter the Hessian as a low-rank correction, and so do not fill it in.
    """

    term: "Term"
    weights: np.ndarray


@dataclass(frozen=True)
class Read:
    """One number for each row: `matrix` times the latent values of a term, or times some summaries of them."""

    source: "Term | Summaries"
    matrix: sp.csr_matrix


@dataclass(frozen=True)
class Design:
    """What a term makes of a table. Tensors in `data` are moved to the model's device before `forward` sees them."""

    matrix: sp.csr_matrix | None = None
    data: dict[str, Any] = field(default_factory=dict)
    reads: tuple[Read, ...] = ()

    def to(self, device: torch.device) -> "Design":
        return replace(self, data={k: v.to(device) if isinstance(v, Tensor) else v for k, v in self.data.items()})


@dataclass(frozen=True)
class Penalty:
    """A cost on totals of the predicted density, inside the Laplace approximation.

    Total g is the sum of weights[i] * density[i] over the rows of `table` with groups[i] == g; offsets are left out.
    `cost` maps the vector of totals to a number that joins the negative log joint density. The Hessian must stay
    positive definite without the cost's own curvature, so start the parameters where the cost's slope is small.
    """

    table: pd.DataFrame
    groups: np.ndarray
    weights: np.ndarray
    cost: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Start:
    """What a term may take its starting values from.

    Attributes:
        residual: a rough predictor for each observation, less the parts of the terms that have started already.
        scale: the typical size of variation on the predictor's scale.
        row_scales: the same for each observation, if groups of them have families of their own.
    """

    residual: Tensor
    scale: float
    row_scales: Tensor | None = None


class Term(Module, ABC):
    """A subclass gives `design`, and `forward` or a `precision` or both."""

    precision: Precision | None

    def __init__(self, precision: Precision | None = None) -> None:
        super().__init__()
        self.precision = precision

    @abstractmethod
    def design(self, table: pd.DataFrame) -> Design:
        """The constants for these rows. The same call serves fitting, prediction and simulation."""

    def forward(self, design: Design, reads: Tensor | None) -> Tensor | None:
        """The part that is not `design.matrix @ u`, shape (rows,). `reads` has shape (rows, len(design.reads))."""
        return None

    def read_constants(self, design: Design) -> Tensor | None:
        """What parameters add to the reads, shape (rows, reads). The engine can follow a change in these exactly."""
        return None

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that `design` reads."""
        return () if self.precision is None else self.precision.columns

    def setup(self, table: pd.DataFrame) -> None:
        """Learn levels and constants from the observations. The term's precision has been set up already."""

    def connect(self, terms: Mapping[str, "Term"]) -> None:
        """Look up other terms of the same predictor, once all are set up. Keep them in a list, not as submodules."""

    def start(self, design: Design, start: Start) -> None:
        """Suggest starting values."""

    def latent_mean(self) -> Tensor | None:
        """The prior mean of the latent values, if it is not zero."""
        return None

    def summaries(self) -> tuple[Summaries, ...]:
        """The summaries that this term's designs read: the same objects at every call, until `connect` runs again."""
        return ()

    def penalty(self) -> Penalty | None:
        return None

    def _time_and_species(self) -> tuple[str, str] | None:
        """The columns that a model takes from this term unless it is given others."""
        return None

    def derived_from(self, latent: Tensor) -> dict[str, Derived]:
        """Functions of the term's latent values to list in the table of parameters."""
        return {}
