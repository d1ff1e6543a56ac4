"""Fixed effects: X b, with X the design matrix of a formula."""

from itertools import compress
from typing import final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.formulas.collinearity import find_collinear
from spatiotorch.formulas.formula import SPARSE_SHARE, Formula, split_formula
from spatiotorch.linalg import SparseMatrix
from spatiotorch.messages import listing
from spatiotorch.nn.constraints import Real
from spatiotorch.nn.parameter import Derived, Parameter
from spatiotorch.nn.precisions.flat import Flat
from spatiotorch.nn.terms.base import Design, Start, Term

# Past this many cells, a sparse design takes its starting values from the normal equations.
_MOST_DENSE = 1_000_000


@final
class Fixed(Term):
    """Covariates and factors from the right side of a formula, such as "0 + C(year) + poly(log(depth), 2)".

    Columns may be collinear as long as enough of their coefficients are fixed or have a prior when the fit begins.
    """

    def __init__(self, formula: str) -> None:
        super().__init__()
        response, right_side = split_formula(formula)
        if response is not None:
            raise InputError(f"Fixed takes only the right side of a formula: write '{right_side}' for '{formula}'.")
        self.formula = Formula(right_side)
        self.coefficients = Parameter([])
        self.rows_learnt = 0
        self.collinear = False
        self._absorbed: list[int] = []
        self.register_load_state_dict_post_hook(_trust_estimates)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.formula.columns)

    def setup(self, table: pd.DataFrame) -> None:
        self.formula.learn(table, full_rank=False)
        names, self.rows_learnt = self.formula.names, len(table)
        self.collinear = bool(find_collinear(self.formula.compact(table), names))
        units = torch.ones(len(names), dtype=torch.float64)
        self.coefficients = Parameter(0 * units, Real(units, linear=True), labels=[names])

    def require_identified(self, counted: pd.DataFrame) -> None:
        """Refuse collinear columns among those whose coefficients only these rows can determine."""
        unknown = self.coefficients.free.cpu().numpy() | (self.precision is not None)
        unknown[self._absorbed] = True
        if self.precision is None:
            for entry in self.coefficients.priors:
                unknown[slice(None) if entry is None else entry] = False
        names = list(compress(self.formula.names, unknown))
        if not (findings := find_collinear(self.formula.compact(counted)[:, unknown], names)):
            return
        if not self.collinear:
            raise InputError(
                f"In these rows, leaving out any of weight zero, {listing(findings, separator='; ')}. Those "
                f"coefficients of '{self.formula.text}' cannot be estimated. Build the model again for the rows that "
                "count, or fix them."
            )
        known = " If one of them is known from elsewhere, fix it or give it a prior"
        known += "." if self.precision is None else ", and fit without REML."
        raise InputError(self.formula.collinear_message(findings, counted, len(names)) + known)

    def _absorb(self, entry: int) -> None:
        """Hold a coefficient at zero because another term estimates it."""
        self.coefficients.fix(0.0, entry)
        self._absorbed.append(entry)

    def _integrate(self) -> None:
        """Make the coefficients latent values with a flat prior, as REML does. `coefficients` keeps their start."""
        if self.formula.names:
            self.precision = Flat(self.formula)
            self.coefficients.fix(self.coefficients.value.detach())
            self.coefficients.reported = False

    def design(self, table: pd.DataFrame) -> Design:
        if self.precision is not None:
            return Design(self.precision.project(table))
        matrix = self.formula.compact(table)
        # A factor with many levels would otherwise cost rows times levels at every evaluation.
        if not isinstance(matrix, np.ndarray) or np.count_nonzero(matrix) < SPARSE_SHARE * matrix.size:
            return Design(data={"matrix": SparseMatrix(sp.csr_matrix(matrix))})
        return Design(data={"matrix": torch.tensor(matrix)})

    def start(self, design: Design, start: Start) -> None:
        if not self.formula.names:
            return
        stored = design.data["matrix"]
        if isinstance(stored, SparseMatrix) and len(start.residual) * len(self.formula.names) > _MOST_DENSE:
            gram, counts = torch.as_tensor((stored.scipy.T @ stored.scipy).toarray()), (stored.scipy != 0).sum(0)
            size = _typical_sizes(gram.diagonal(), torch.as_tensor(counts))
            matrix, target, driver = gram / size / size[:, None], stored.T @ start.residual / size, "gelsd"
        else:
            matrix = torch.as_tensor(stored.scipy.toarray()) if isinstance(stored, SparseMatrix) else stored
            size = _typical_sizes(matrix.square().sum(0), (matrix != 0).sum(0))
            matrix, target, driver = matrix / size, start.residual, "gelsd" if self.collinear else "gels"
        fitted = torch.linalg.lstsq(matrix, target[:, None], driver=driver).solution[:, 0]
        self.coefficients.constraint = Real(start.scale / size, linear=True)
        self.coefficients.suggest(fitted / size)

    def forward(self, design: Design, reads: Tensor | None) -> Tensor | None:
        return design.data["matrix"] @ self.coefficients.value if self.precision is None else None

    def latent_mean(self) -> Tensor | None:
        # Under a flat prior the mean only says where the search for the mode begins.
        return None if self.precision is None else self.coefficients.value.detach()

    def derived_from(self, latent: Tensor) -> dict[str, Derived]:
        return {"coefficients": Derived(latent, [self.formula.names])}


def _typical_sizes(squares: Tensor, counts: Tensor) -> Tensor:
    """The root mean square of each column where it is not zero."""
    size = (squares / counts.clamp_min(1)).sqrt()
    return torch.where(size > 0, size, 1.0)


def _trust_estimates(term: Fixed, _: object) -> None:
    """Saved estimates passed the check when they were fitted, perhaps by a prior that could not be saved with them."""
    term.collinear = False
