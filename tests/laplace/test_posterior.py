import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch

import spatiotorch as st
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.laplace.posterior import Sums
from tests.laplace.cases import make_case
from tests.laplace.oracle import dense_laplace
from tests.surveys import small_grid

NAMES = ["tweedie", "reml_slope", "delta", "poisson_link", "bilinear", "penalised"]
GRID = pd.concat([small_grid().assign(year=year, vessel="Anne") for year in (2001, 2002, 2004)] * 5)


class Oracle:
    """A posterior with an arbitrary covariance of θ, beside the same thing by dense algebra and differences."""

    def __init__(self, name):
        self.case = case = make_case(name)
        laplace, self.vector = st.Laplace(case.model, case.table), ParameterVector(case.model)
        laplace()
        self.root = 0.1 * torch.randn(len(self.vector), 2, generator=torch.Generator().manual_seed(0)).double()
        self.posterior = laplace.engine.posterior(self.vector, self.root)
        _, self.mode, hessian = dense_laplace(case.joint, torch.cat(list(self.posterior.latent.values())))
        self.covariance = torch.linalg.inv(hessian)
        self.shifted = []
        with self.vector.restored() as theta:
            for step in (sign * 1e-4 * column for column in self.root.T for sign in (1, -1)):
                self.vector.set(theta + step)
                self.shifted.append((theta + step, dense_laplace(case.joint, self.mode)[1]))

    def delta(self, function):
        jacobian = torch.autograd.functional.jacobian(function, self.mode, vectorize=True)
        values = []
        with self.vector.restored(), torch.no_grad():
            for theta, mode in self.shifted:
                self.vector.set(theta)
                values.append(function(mode))
        slopes = (torch.stack(values[::2]) - torch.stack(values[1::2])) / 2e-4
        return function(self.mode).detach(), jacobian @ self.covariance @ jacobian.T + slopes.T @ slopes


@pytest.fixture(scope="module", params=NAMES)
def oracle(request):
    return Oracle(request.param)


def test_predictors_match_the_dense_delta_method(oracle):
    rows = GRID.iloc[::23]
    mean, covariance = oracle.posterior.predictors(rows, offset=False)
    value, dense = oracle.delta(lambda u: oracle.case.predictor(u, rows, offset=False).reshape(-1))
    blocks = dense.reshape(*mean.shape, *mean.shape).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    np.testing.assert_allclose(mean.reshape(-1), value, atol=1e-7)
    np.testing.assert_allclose(covariance, blocks, rtol=1e-5, atol=1e-7)


def test_any_function_matches_the_dense_delta_method(oracle):
    term = oracle.case.terms[-1]

    def function(u):
        return torch.stack([u[0] * u[-1], u.sin().sum() * term.precision.values()[0]])

    estimate = oracle.posterior.delta(lambda latent: function(torch.cat(list(latent.values()))))
    np.testing.assert_allclose(estimate.covariance, oracle.delta(function)[1], rtol=1e-4)
    name = list(oracle.posterior.latent)[-1]
    variance = oracle.delta(lambda u: u[-term.precision.size :])[1].diagonal()
    np.testing.assert_allclose(oracle.posterior.latent_se(name), variance.sqrt(), rtol=1e-5)


def test_streamed_totals_match_the_epsilon_method(oracle):
    case, weights = oracle.case, np.stack([GRID["area"] * (GRID["year"] == year) for year in (2001, 2004)])

    def totals(u):
        return torch.tensor(weights) @ case.model.likelihood.density(case.predictor(u, GRID, offset=False))

    found = oracle.posterior.totals(GRID, [Sums(sp.csr_matrix(weights))], bias_correct=True, memory_mb=0.01)
    value, covariance = oracle.delta(totals)
    np.testing.assert_allclose(found.value, value, rtol=1e-7)
    np.testing.assert_allclose(found.covariance, covariance, rtol=1e-4)
    step = 1e-3 / float(value[1])
    above, below = (
        dense_laplace(lambda u, e=e: case.joint(u) + e * totals(u)[1], oracle.mode)[0] for e in (step, -step)
    )
    assert float(found.bias_corrected[1]) == pytest.approx((above - below) / (2 * step), rel=1e-6)


def test_draws_have_the_posterior_covariance(oracle):
    size = len(oracle.mode)
    root = oracle.posterior.mode.covariance.colour(torch.eye(size, dtype=torch.float64))[:size]
    np.testing.assert_allclose(root @ root.T, oracle.covariance, atol=1e-8)


def test_drawn_predictors_have_the_predicted_variance():
    posterior, rows = Oracle("tweedie").posterior, GRID.iloc[::97]
    draws = posterior.sample_predictors(rows, 4000, torch.Generator().manual_seed(1), offset=False, parameters=True)
    mean, covariance = posterior.predictors(rows, offset=False)
    np.testing.assert_allclose(draws.mean(0), mean, atol=0.05)
    np.testing.assert_allclose(draws.var(0), covariance[:, 0], rtol=0.1)
