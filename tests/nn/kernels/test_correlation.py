import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as draw
from scipy import special, stats

from spatiotorch.conventions import under_conventions
from spatiotorch.errors import InputError
from spatiotorch.nn.kernels import correlation
from spatiotorch.nn.kernels.species import SpeciesCovariance


@settings(max_examples=20, deadline=None, derandomize=True)
@given(draw.integers(2, 5), draw.integers(0, 10_000))
def test_any_partial_correlations_give_a_correlation_matrix_with_the_stated_density(size, seed):
    w = torch.tensor(np.random.default_rng(seed).normal(0, 1.5, size * (size - 1) // 2))

    def matrix_of(w):
        factor = correlation.cholesky_factor(torch.tanh(w / 2), size)
        return factor @ factor.T

    matrix, pairs = matrix_of(w), correlation.pair_indices(size, w.device)
    np.testing.assert_allclose(matrix.diagonal(), 1)
    np.testing.assert_allclose(correlation.partial_correlations(matrix), torch.tanh(w / 2), atol=1e-9)
    jacobian = torch.autograd.functional.jacobian(lambda w: matrix_of(w)[pairs], w)
    assert correlation.log_jacobian(torch.tanh(w / 2), size) == pytest.approx(torch.slogdet(jacobian)[1])

    v, p = size + 1, matrix.numpy()
    minors = sum(np.linalg.slogdet(np.delete(np.delete(p, j, 0), j, 1))[1] for j in range(size))
    printed = size * special.gammaln(v / 2) - special.multigammaln(v / 2, size) - v / 2 * minors
    printed += ((v - 1) * (size - 1) / 2 - 1) * np.linalg.slogdet(p)[1]
    assert correlation.log_uniform_marginals(torch.linalg.cholesky(matrix)) == pytest.approx(printed)


@pytest.mark.parametrize("size", [3, 4])
def test_prior_draws_have_uniform_marginal_correlations(size):
    """Draws by importance weights from logistic w, with the very density that a fit uses."""
    w = torch.tensor(np.random.default_rng(0).logistic(size=(200_000, size * (size - 1) // 2)))
    partial = torch.tanh(w / 2)
    factors = torch.vmap(lambda z: correlation.cholesky_factor(z, size))(partial)
    density = torch.vmap(correlation.log_uniform_marginals)(factors)
    density += torch.vmap(lambda z: correlation.log_jacobian(z, size))(partial)
    weights = np.exp(density.numpy() - stats.logistic.logpdf(w).sum(1))
    assert weights.mean() == pytest.approx(1, abs=0.02)
    for pair in (factors @ factors.mT)[:, *correlation.pair_indices(size, w.device)].T:
        shares = np.histogram(pair, bins=5, range=(-1, 1), weights=weights / weights.sum())[0]
        np.testing.assert_allclose(shares, 0.2, atol=0.012)


def test_the_jointly_uniform_prior_is_one_over_the_volume_of_the_matrices():
    volumes = [math.exp(-correlation.log_jointly_uniform(size)) for size in (2, 3, 4)]
    assert volumes == pytest.approx([2, math.pi**2 / 2, 32 * math.pi**2 / 27])


@pytest.mark.parametrize(("size", "prior", "rises"), [(4, None, False), (7, "marginal", True), (7, None, False)])
def test_the_marginal_prior_has_no_mode_for_many_species_and_the_default_has(size, prior, rises):
    species = SpeciesCovariance(list("abcdefg"[:size]), True, correlation_prior=prior)
    densities = []
    for gap in (1e-2, 1e-5, 1e-8):
        matrix = np.eye(size)
        matrix[-3:, -3:] = 1 - gap * (1 - np.eye(3))
        species.set_correlation(matrix)
        densities.append(float(species.log_prior().detach()))
    assert (np.diff(densities) * (1 if rises else -1) > 3).all()
    assert "singular" in species.concerns()[0]


def test_a_correlation_matrix_is_checked_and_may_be_fixed():
    species = SpeciesCovariance(["a", "b"], True)
    with pytest.raises(InputError, match="positive definite"):
        species.set_correlation([[1, 2], [2, 1]])
    species.set_correlation([[1, -0.4], [-0.4, 1]], fixed=True)
    assert species.derived()["correlation"].value.tolist() == pytest.approx([-0.4])
    assert species.log_prior() is None


def test_the_default_for_many_species_is_the_determinant_and_runs_of_the_first_format_keep_theirs():
    matrix = np.corrcoef(np.random.default_rng(0).normal(size=(6, 9)))
    species = SpeciesCovariance(list("abcdef"), True)
    species.set_correlation(matrix)
    # A uniform partial correlation is a standard logistic value on the fitted scale.
    expected = stats.logistic.logpdf(species.partial_correlation.raw.detach()).sum()
    assert species.log_prior().item() == pytest.approx(expected)
    assert expected == pytest.approx(np.linalg.slogdet(matrix)[1] - 15 * math.log(4))
    with under_conventions(1):
        assert SpeciesCovariance(list("abcdef"), True).correlation_prior == "joint"
