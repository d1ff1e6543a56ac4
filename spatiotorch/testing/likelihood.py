"""The contract of a likelihood. Each optional method that it has is checked against its `log_prob`."""

from abc import ABC
from collections.abc import Sequence
from typing import Any
from unittest import SkipTest

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.testing import assert_close

from spatiotorch.nn.likelihoods.base import Likelihood, as_eta
from spatiotorch.nn.likelihoods.support import Support
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.nn.terms.field import Field
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.testing.model import ModelContract, normal, seeded

ROWS = 40


class LikelihoodContract(ModelContract, ABC):
    """Subclass it and give `make`, which returns a new likelihood.

    Attributes:
        outcomes: every value of a discrete response, if it is not counts from 0 to 599. Otherwise `support` decides
            what the density is summed or integrated over.
        tolerance: the relative error allowed in those sums.
    """

    outcomes: Sequence[float] | None = None
    tolerance = 1e-6

    def table(self) -> pd.DataFrame:
        """Some rows with the columns that the likelihood reads, besides the response."""
        return pd.DataFrame(index=range(ROWS))

    @torch.no_grad()
    def test_density_sums_to_one_and_gives_the_moments(self) -> None:
        family, _, eta, extra = self._problem(1)
        y, mass = self._masses(family, eta, extra)
        near = {"rtol": self.tolerance, "atol": self.tolerance * 1e-3}
        assert_close(mass.sum(), mass.new_ones(()), **near)  # type: ignore[arg-type]
        mean = (mass @ y)[None]
        if _has(family, "mean") and family.mean(eta, **extra).ndim == 1:
            assert_close(family.mean(eta, **extra), mean, **near)  # type: ignore[arg-type]
        if _has(family, "variance"):
            assert_close(family.variance(eta, **extra), (mass @ (y - mean) ** 2)[None], **near)  # type: ignore[arg-type]

    @torch.no_grad()
    def test_cdf_and_draws_follow_the_density(self) -> None:
        family, _, eta, extra = self._problem(1)
        if not _has(family, "cdf") and not _has(family, "sample"):
            raise SkipTest("The likelihood has neither cdf nor sample.")
        y, mass = self._masses(family, eta, extra)
        # A node of the quadrature stands for the values on both sides of it.
        at_most = mass.cumsum(0) - (0 if self._is_discrete(family) else mass * (y != 0) / 2)
        at_most -= 0 if family.support is not Support.REAL or self._is_discrete(family) else mass * (y == 0) / 2
        if _has(family, "cdf"):
            rows = {name: values.expand(len(y), *values.shape[1:]) for name, values in extra.items()}
            assert_close(family.cdf(y, eta.expand(len(y), *eta.shape[1:]), **rows), at_most, rtol=0, atol=2e-3)
        if _has(family, "sample"):
            draws = family.sample(eta.expand(10_000, *eta.shape), seeded(), **extra).flatten().sort().values
            # Kolmogorov's limit at the 0.1% level.
            assert_close(torch.searchsorted(draws, y, right=True).double() / 10_000, at_most, rtol=0, atol=0.0195)

    def test_derivatives_equal_finite_differences_of_log_prob(self) -> None:
        family, y, eta, extra = self._problem()
        whole = family.kernel(y, eta, **extra) + family.normaliser(y, **extra)
        assert_close(whole, family.log_prob(y, eta, **extra))
        gradient, curvature = family.derivatives(y, eta, **extra)
        k, direction = len(family.predictors), normal(*eta.shape, seed=3)
        ends = [eta + step * direction for step in (1e-5, -1e-5)]
        up, down = (-family.log_prob(y, end, **extra) for end in ends)
        assert_close((gradient * direction).reshape(-1, k).sum(1), (up - down) / 2e-5, rtol=1e-5, atol=1e-6)
        up, down = (family.derivatives(y, end, **extra)[0].reshape(-1, k) for end in ends)
        moved = (curvature.reshape(-1, k, k) * direction.reshape(-1, 1, k)).sum(2)
        assert_close(moved, (up - down) / 2e-5, rtol=1e-5, atol=1e-6)
        if family.separable and k > 1:
            assert_close(curvature, torch.diag_embed(curvature.diagonal(dim1=1, dim2=2)))

    @torch.no_grad()
    def test_leading_dimensions_of_the_predictors_broadcast(self) -> None:
        family, y, eta, extra = self._problem()
        stacked = torch.stack([0 * eta, eta])[None]
        assert_close(family.log_prob(y, stacked, **extra)[0, 1], family.log_prob(y, eta, **extra))
        if _has(family, "mean"):
            assert_close(family.mean(stacked, **extra)[0, 1], family.mean(eta, **extra))

    def _problem(self, rows: int | None = None) -> tuple[Likelihood, Tensor, Tensor, dict[str, Tensor]]:
        family, table = self.make(), self.table()
        family.setup(table)
        extra = {name: values[:rows] for name, values in family.extras(table).items()}
        eta = as_eta(normal(len(table), len(family.predictors), seed=2)[:rows])
        y, generator = eta.new_empty(len(eta)), seeded(1)
        for row in range(len(eta)):
            nodes, mass = self._masses(family, eta[row, None], {name: own[row, None] for name, own in extra.items()})
            y[row] = nodes[torch.multinomial(mass, 1, generator=generator)[0]]
        return family, y, eta, extra

    def _model(self) -> tuple[LatentModel, pd.DataFrame]:
        family, (_, y, _, _) = self.make(), self._problem()
        parts: Any = {name: {"fixed": Fixed("1"), "group": Field(IID("group_"))} for name in family.predictors}
        table = self.table().assign(response_=y.numpy(), group_=np.arange(len(y)) % 4)
        return LatentModel("response_", family, parts if len(parts) > 1 else parts[family.predictors[0]]), table

    def _is_discrete(self, family: Likelihood) -> bool:
        return self.outcomes is not None or family.support is Support.COUNT

    @torch.no_grad()
    def _masses(self, family: Likelihood, eta: Tensor, extra: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Values of one row's response, and the probability that each stands for."""
        grid = np.linspace(-36, 36, 2881)
        positive = np.exp(grid / 1.2 - 20)
        y, weights = {
            Support.REAL: (np.sinh(grid), np.cosh(grid)),
            Support.PROPORTION: (1 / (1 + np.exp(-grid)), 0.25 / np.cosh(grid / 2) ** 2),
        }.get(family.support, (positive, positive / 1.2))
        weights = weights * (grid[1] - grid[0])
        if self._is_discrete(family):
            y = np.arange(600.0) if self.outcomes is None else np.sort(np.asarray(self.outcomes, dtype=float))
            weights = np.ones(len(y))
        elif family.support is Support.NON_NEGATIVE:
            y, weights = np.append(0.0, y), np.append(1.0, weights)
        rows = {name: values.expand(len(y), *values.shape[1:]) for name, values in extra.items()}
        density = family.log_prob(torch.tensor(y), eta.expand(len(y), *eta.shape[1:]), **rows).exp()
        return torch.tensor(y), density * torch.tensor(weights)


def _has(family: Likelihood, method: str) -> bool:
    return getattr(type(family), method) is not getattr(Likelihood, method)
