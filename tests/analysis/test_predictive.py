import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as draw
from scipy import special, stats

from spatiotorch import nn
from spatiotorch.analysis.predictive import log_predictive_density, predictive_moments


def normal(mean, variance):
    mean = torch.tensor(mean, dtype=torch.float64).reshape(1, -1)
    return mean, torch.tensor(variance, dtype=torch.float64).reshape(1, mean.shape[1], -1)


def log_density(likelihood, y, mean, variance, **extras):
    return float(
        log_predictive_density(likelihood, torch.tensor([y], dtype=torch.float64), *normal(mean, variance), extras)
    )


def brute_force(log_likelihood, mean, variance):
    f, step = np.linspace(-70, 30, 200_001, retstep=True)
    return special.logsumexp(log_likelihood(f) + stats.norm.logpdf(f, mean, variance**0.5)) + np.log(step)


@given(draw.sampled_from([0, 1, 7, 300, 80_000]), draw.floats(-6, 10), draw.floats(0.01, 40))
def test_counts_far_narrower_than_the_normal_or_cut_off_on_one_side(y, mean, variance):
    expected = brute_force(lambda f: y * f - np.exp(f) - special.gammaln(y + 1), mean, variance)
    assert log_density(nn.Poisson(), y, mean, variance) == pytest.approx(expected, abs=1e-7)


@given(draw.floats(-50, 50), draw.floats(-4, 2), draw.floats(0, 100))
def test_gaussian_closed_form(y, log_sd, variance):
    family = nn.Gaussian()
    family.dispersion.fix(10**log_sd)
    expected = stats.norm.logpdf(y, 1, np.sqrt(variance + 100**log_sd))
    assert log_density(family, y, 1.0, variance) == pytest.approx(expected, rel=1e-9, abs=1e-7)


@pytest.mark.parametrize("y", [0.5, 4.0, 5.5, 9.0])
def test_an_outlier_under_heavy_tails_has_two_modes(y):
    family = nn.StudentT(3)
    family.dispersion.fix(0.05)
    expected = brute_force(lambda f: stats.t.logpdf(y, 3, f, 0.05), 0, 1)
    assert log_density(family, y, 0.0, 1.0) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("y", [0, 40])
@pytest.mark.parametrize("variance", [[[2.0, -0.9], [-0.9, 1.0]], [[2.0, 0.0], [0.0, 0.0]]])
def test_two_predictors(y, variance):
    family = nn.PoissonLinkGamma()
    family.dispersion.fix(0.5)
    line, step = np.linspace(-8, 8, 401, retstep=True)
    z = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    root = np.linalg.cholesky(np.array(variance) + 1e-300 * np.eye(2))
    eta = torch.tensor([0.3, 1.0] + z @ root.T)
    with torch.no_grad():
        values = family.log_prob(torch.full((len(z),), float(y)).double(), eta).numpy()
    expected = special.logsumexp(values + stats.norm.logpdf(z).sum(1)) + 2 * np.log(step)
    assert log_density(family, y, [0.3, 1.0], variance) == pytest.approx(expected, abs=1e-7)


@given(draw.floats(-5, 8), draw.floats(0, 25))
def test_moments_of_the_negative_binomial(mean, variance):
    family = nn.NegativeBinomial2()
    family.dispersion.fix(3.0)
    first = np.exp(mean + variance / 2)
    moments = [float(x) for x in predictive_moments(family, *normal(mean, variance), {})]
    assert moments == pytest.approx([first, first + first**2 * (4 / 3 * np.exp(variance) - 1)], rel=1e-8)


@pytest.mark.parametrize("variance", [0.1, 30.0])
def test_moments_of_the_binomial(variance):
    p1, p2 = (np.exp(brute_force(lambda f, k=k: k * special.log_expit(f), -4, variance)) for k in (1, 2))
    moments = predictive_moments(nn.Binomial(10), *normal(-4.0, variance), {"trials": torch.tensor([10.0]).double()})
    assert [float(x) for x in moments] == pytest.approx([10 * p1, 10 * (p1 - p2) + 100 * (p2 - p1**2)], rel=1e-7)
