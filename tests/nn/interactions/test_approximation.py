import numpy as np
import scipy.sparse as sp
from scipy.stats import multivariate_normal

from spatiotorch.nn.interactions.approximation import Approximation, Ingredients
from spatiotorch.nn.interactions.series import MAX_SITES, PooledSeries, pooled_series
from spatiotorch.nn.terms.multistart import WorkingResponse

RNG = np.random.default_rng(0)
CELLS = np.array([0, 1, 2, 6, 7, 8, 9])  # two species at five times, with a gap and a missing species
SERIES = PooledSeries(CELLS, *RNG.normal(size=(2, 7, 3)), RNG.uniform(0.1, 1, 7), RNG.uniform(0.5, 2, 3), np.eye(3))
AT = Ingredients(
    np.array([[0.6, -0.3], [0.2, 0.9]]),
    np.array([[0.5, 0.2], [0.2, 0.3]]),
    np.array([0.2, 0.1]),
    np.array([0.3, -0.2]),
    np.array([1.0, 0.5]),
    0.4 + 0.6 * np.eye(3),
)


def test_the_value_is_that_of_the_dense_gaussian():
    paths = np.kron(np.eye(5, k=-1), AT.transition)
    carried, inflow = np.linalg.inv(np.eye(10) - paths), np.tile(np.eye(2), (5, 1))
    mean = carried @ (inflow @ AT.productivity + np.append(AT.offset, np.zeros(8)))
    in_time = carried @ (inflow * AT.variance @ inflow.T + np.kron(np.eye(5), AT.process)) @ carried.T
    noise = np.kron(SERIES.row_noise, SERIES.site_noise)
    covariance = np.kron(in_time[np.ix_(CELLS, CELLS)], AT.correlation) + np.diag(noise)
    expected = -multivariate_normal(np.repeat(mean[CELLS], 3), covariance).logpdf(SERIES.values.ravel())
    np.testing.assert_allclose(Approximation(SERIES, AT).value + np.log(2 * np.pi * noise).sum() / 2, expected)


def test_the_gradient_agrees_with_differences():
    by = [np.zeros((6, *value.shape)) for value in AT]
    for part, slopes in enumerate(by):
        move = np.random.default_rng(part).normal(size=AT[part].shape)
        slopes[part] = move + move.T if AT._fields[part] in ("process", "correlation") else move

    def value(part, step):
        return Approximation(SERIES, Ingredients(*(a + step * b[part] for a, b in zip(AT, by, strict=True)))).value

    expected = [(value(part, 1e-6) - value(part, -1e-6)) / 2e-6 for part in range(6)]
    np.testing.assert_allclose(Approximation(SERIES, AT).slopes(Ingredients(*by)).gradient, expected, rtol=1e-6)


def test_thinly_sampled_vertices_are_pooled_with_their_neighbours():
    rng = np.random.default_rng(1)
    places, vertex, steps = rng.uniform(size=(300, 2)), rng.integers(300, size=400), np.repeat(np.arange(10), 40)
    space = sp.csr_matrix((np.ones(400), (np.arange(400), vertex)), shape=(400, 300))
    working = WorkingResponse(places[vertex, 0], np.zeros(400), np.ones(400))
    series = pooled_series(steps, np.zeros(400, dtype=int), space, places, working, 1)
    assert 5 < len(series.sites) < MAX_SITES / 2
    np.testing.assert_allclose(series.sites.sum(axis=1), 1)
    assert np.abs(series.values - series.sites @ places[:, 0]).mean() < 0.07
