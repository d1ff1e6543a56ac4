"""The parts of the negative log joint density that depend on the latent values through rows of a table."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.laplace.latent_layout import Layout
from spatiotorch.laplace.rows import Rows
from spatiotorch.nn.likelihoods.densities import density_of
from spatiotorch.nn.likelihoods.derivatives import row_derivatives
from spatiotorch.nn.model import Observations
from spatiotorch.nn.sharing import within_one_evaluation
from spatiotorch.nn.terms.base import Penalty


@dataclass(frozen=True)
class LowRank:
    """basis @ core @ basis.T, with `basis` of shape (full size, r) and `core` symmetric."""

    basis: Tensor
    core: Tensor


@dataclass(frozen=True)
class Expansion:
    """A part's value, its gradient (rows, k) and curvature (rows, k, k) in the rows' inputs, and what couples rows."""

    value: Tensor
    gradient: Tensor
    curvature: Tensor
    low_rank: LowRank | None = None
    jacobian: Tensor | None = None  # of the predictors in the inputs, if that is not constant


def input_pairs(k: int, separable: bool) -> list[tuple[int, int]]:
    """The entries of W that may be other than zero, in its lower triangle."""
    return [(a, b) for a in range(k) for b in range(a + 1) if a == b or not separable]


def carried(weight: Tensor, jacobian: Tensor) -> Tensor:
    """Jᵀ W J for each row: the Gauss-Newton curvature in the inputs, from that in the predictors."""
    if weight.shape[-1] == 1:
        return (weight * jacobian).mT * jacobian
    return jacobian.mT @ weight @ jacobian


class Part(ABC):
    rows: Rows
    pairs: list[tuple[int, int]]

    @abstractmethod
    def expand(self, inputs: Tensor) -> Expansion:
        """Differentiable in `inputs` and the parameters, if gradients are enabled."""


class Observed(Part):
    """Minus the weighted log-likelihood."""

    def __init__(self, layout: Layout, table: pd.DataFrame) -> None:
        self.likelihood = layout.model.likelihood
        self.data = layout.model.observe(table)
        # Zero times an overflow is not zero. So a row of weight zero borrows a response, and has a predictor of zero.
        self._absent: Tensor | None = None
        if (weights := self.data.weights) is not None and (absent := weights == 0).any():
            source = torch.where(absent, weights.argmax(), torch.arange(len(table), device=weights.device))
            extras = {name: values[source] for name, values in self.data.extras.items()}
            self.data, self._absent = Observations(self.data.y[source], extras, weights), absent
        self.rows = Rows(layout, table)
        self.pairs = input_pairs(self.rows.k, self.rows.is_linear and self.likelihood.separable)

    def kernel(self, inputs: Tensor) -> Tensor:
        return -self._weighted(self.likelihood.kernel(self.data.y, self._predictors(inputs), **self.data.extras))

    def normaliser(self) -> Tensor:
        """The rest of the value, which does not depend on the latent values."""
        return -self._weighted(self.likelihood.normaliser(self.data.y, **self.data.extras)).sum()

    def expand(self, inputs: Tensor) -> Expansion:
        n = len(inputs)
        eta, p = self._predictors(inputs), self.rows.n_predictors
        with within_one_evaluation():
            value = -self._weighted(self.likelihood.kernel(self.data.y, eta, **self.data.extras)).sum()
            slope, weight = map(self._weighted, self.likelihood.derivatives(self.data.y, eta, **self.data.extras))
        slope, weight = slope.reshape(n, p), weight.reshape(n, p, p)
        if self.rows.is_linear:
            return Expansion(value, slope, weight)
        jacobian, bends = self.rows.bends(inputs)
        curvature = carried(weight, jacobian)
        for predictor, reads, bend in bends:
            curvature[:, reads, reads] += slope[:, predictor, None, None] * bend
        return Expansion(value, (slope[:, :, None] * jacobian).sum(1), curvature, jacobian=jacobian)

    def _predictors(self, inputs: Tensor) -> Tensor:
        eta = self.rows.predictors(inputs)
        return eta if self._absent is None else eta.masked_fill(self._absent.reshape(-1, *[1] * (eta.dim() - 1)), 0.0)

    def _weighted(self, values: Tensor) -> Tensor:
        weights = self.data.weights
        return values if weights is None else values * weights.reshape(-1, *[1] * (values.dim() - 1))


class Penalised(Part):
    """cost(T) for totals T of the density. The Hessian is Σ_g cost'_g ∇²T_g, which is sparse, plus ∇T cost'' ∇Tᵀ."""

    def __init__(self, layout: Layout, penalty: Penalty) -> None:
        model, n = layout.model, len(penalty.table)
        self._likelihood, self.cost = model.likelihood, penalty.cost
        self.rows = Rows(layout, penalty.table, offset=False)
        self.pairs = input_pairs(self.rows.k, separable=False)
        self._extras = model.extras(penalty.table, observed=False)
        self._groups = torch.tensor(penalty.groups, dtype=torch.int64, device=model.device)
        self._weights = torch.tensor(penalty.weights, dtype=torch.float64, device=model.device)
        members = sp.csr_matrix((np.ones(n), (penalty.groups, np.arange(n))))
        self._n_totals = members.shape[0]
        self._by_total = self.rows.grouped_scatter(members)

    def expand(self, inputs: Tensor) -> Expansion:
        totals = self.totals(inputs)
        gradient, curvature = row_derivatives(self._amounts, inputs)
        slope, bend = self.cost_derivatives(totals)
        by_row = slope.index_select(0, self._groups)[:, None]
        coupling = LowRank(self._by_total(gradient), bend)
        return Expansion(self.cost(totals), by_row * gradient, by_row[:, None] * curvature, coupling)

    def totals(self, inputs: Tensor) -> Tensor:
        return inputs.new_zeros(self._n_totals).index_add(0, self._groups, self._amounts(inputs))

    def cost_derivatives(self, totals: Tensor) -> tuple[Tensor, Tensor]:
        slope, bend = row_derivatives(lambda row: self.cost(row[0])[None], totals[None])
        return slope[0], bend[0]

    def _amounts(self, inputs: Tensor) -> Tensor:
        return self._weights * density_of(self._likelihood, self.rows.predictors(inputs), self._extras)
