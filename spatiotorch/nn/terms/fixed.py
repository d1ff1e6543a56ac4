"""Fixed effects: X b, with X the design matrix of a formula."""

from typing import final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.formulas.formula import Formula, split_formula
from spatiotorch.linalg import SparseMatrix
from spatiotorch.nn.constraints import Real
from spatiotorch.nn.parameter import Derived, Parameter
from spatiotorch.nn.precisions.flat import Flat
from spatiotorch.nn.terms.base import Design, Start, Term


@final
class Fixed(Term):
    """Covariates and factors from the right side of a formula, such as "0 + C(year) + poly(log(depth), 2)"."""

    def __init__(self, formula: str) -> None:
        super().__init__()
        response, right_side = split_formula(formula)
        if response is not None:
            raise InputError(f"Fixed takes only the right side of a formula: write '{right_side}' for '{formula}'.")
        self.formula = Formula(right_side)
        self.coefficients = Parameter([])
        self.rows_learnt = 0

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.formula.columns)

    def setup(self, table: pd.DataFrame) -> None:
        self.formula.learn(table)
        names, self.rows_learnt = self.formula.names, len(table)
        units = torch.ones(len(names), dtype=torch.float64)
        self.coefficients = Parameter(0 * units, Real(units, linear=True), labels=[names])

    def _integrate(self) -> None:
        """Make the coefficients latent values with a flat prior, as REML does. `coefficients` keeps their start."""
        if self.formula.names:
            self.precision = Flat(self.formula)
            self.coefficients.fix(self.coefficients.value.detach())
            self.coefficients.reported = False

    def design(self, table: pd.DataFrame) -> Design:
        if self.precision is not None:
            return Design(self.precision.project(table))
        matrix = self.formula(table)
        # A factor with many levels would otherwise cost rows times levels at every evaluation.
        if np.count_nonzero(matrix) < 0.2 * matrix.size:
            return Design(data={"matrix": SparseMatrix(sp.csr_matrix(matrix))})
        return Design(data={"matrix": torch.tensor(matrix)})

    def start(self, design: Design, start: Start) -> None:
        if not self.formula.names:
            return
        stored = design.data["matrix"]
        matrix = torch.as_tensor(stored.scipy.toarray()) if isinstance(stored, SparseMatrix) else stored
        size = (matrix.square().sum(0) / (matrix != 0).sum(0).clamp_min(1)).sqrt()
        fitted = torch.linalg.lstsq(matrix / size, start.residual[:, None], driver="gels").solution[:, 0]
        self.coefficients.constraint = Real(start.scale / size, linear=True)
        self.coefficients.suggest(fitted / size)

    def forward(self, design: Design, reads: Tensor | None) -> Tensor | None:
        return design.data["matrix"] @ self.coefficients.value if self.precision is None else None

    def latent_mean(self) -> Tensor | None:
        # Under a flat prior the mean only says where the search for the mode begins.
        return None if self.precision is None else self.coefficients.value.detach()

    def derived_from(self, latent: Tensor) -> dict[str, Derived]:
        return {"coefficients": Derived(latent, [self.formula.names])}
