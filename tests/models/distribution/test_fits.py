"""Whole fits of the families and the barrier that no reference case covers, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats
from torch import distributions as d

from tests.domains.lattice import dense_elements, lattice
from tests.laplace.oracle import dense_laplace, normal_cost
from tests.models.recipes import built, matern_covariance, restricted_nll
from tests.surveys import quiet_fit, small_mesh, small_survey


def lognormal(log_mean, sd):
    return d.LogNormal(log_mean - sd**2 / 2, sd)


def poisson_link(eta, phi, positive):
    chance = -torch.expm1(-eta[0].exp())
    return chance, positive(eta[0] + eta[1] - chance.log(), phi)


# The dispersion to simulate with, and the chance of a positive value (if zeros are apart) and the distribution.
FAMILIES = {
    "poisson": (None, lambda eta, phi: (None, d.Poisson(eta[0].exp()))),
    "nbinom1": (1.5, lambda eta, phi: (None, d.NegativeBinomial(eta[0].exp() / phi, logits=phi.log()))),
    "gamma": (3.0, lambda eta, phi: (None, d.Gamma(phi, phi / eta[0].exp()))),
    "lognormal": (0.6, lambda eta, phi: (None, lognormal(eta[0], phi))),
    "student_t": (0.4, lambda eta, phi: (None, d.StudentT(3.0, eta[0], phi))),
    "beta": (12.0, lambda eta, phi: (None, d.Beta(phi * eta[0].sigmoid(), phi * (-eta[0]).sigmoid()))),
    "delta_lognormal": (0.6, lambda eta, phi: (eta[0].sigmoid(), lognormal(eta[1], phi))),
    "poisson_link_lognormal": (0.6, lambda eta, phi: poisson_link(eta, phi, lognormal)),
}
PARTS = {"delta_lognormal": ["encounter.", "positive."], "poisson_link_lognormal": ["numbers.", "weight."]}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fit_is_the_optimum_of_a_dense_laplace_approximation(family):
    (dispersion, distribution), parts = FAMILIES[family], PARTS.get(family, [""])
    table, rng = small_survey(rows=400), np.random.default_rng(1)
    projection, depth = torch.tensor(small_mesh().project(table).toarray()), torch.tensor(table["depth"].to_numpy())
    truth = {} if dispersion is None else {"dispersion": dispersion}
    for part in parts:
        truth |= {f"{part}fixed.Intercept": 0.2, f"{part}fixed.depth": 0.4, f"{part}spatial.sd": 0.7}
    covariance = matern_covariance(2.5)

    def observation(values, fields):
        eta = [
            values[f"{part}fixed.Intercept"] + values[f"{part}fixed.depth"] * depth + projection @ field
            for part, field in zip(parts, fields, strict=True)
        ]
        return distribution(eta, torch.tensor(values.get("dispersion", 1.0), dtype=torch.float64))

    with torch.random.fork_rng():
        torch.manual_seed(0)
        fields = torch.tensor(0.7 * rng.multivariate_normal(np.zeros(20), covariance, len(parts), method="cholesky"))
        chance, rest = observation(truth, fields)
        y = rest.sample() * (1 if chance is None else torch.bernoulli(chance))
    table["response"] = y.numpy()
    held = {f"{part}spatial.range": 2.5 for part in parts}
    fit = quiet_fit(built(table, "response ~ depth", family), table, fixed=held)
    estimate, se = (fit.parameters.loc[list(truth), name] for name in ("estimate", "se"))

    def dense(values):
        def joint(u):
            fields = u.reshape(len(parts), -1)
            chance, rest = observation(values, fields)
            if chance is None:
                density = rest.log_prob(y)
            else:
                density = torch.where(y > 0, chance.log() + rest.log_prob(y + (y == 0)), torch.log1p(-chance))
            precisions = (torch.tensor(np.linalg.inv(covariance)) / values[f"{part}spatial.sd"] ** 2 for part in parts)
            return sum(map(normal_cost, precisions, fields)) - density.sum()

        return dense_laplace(joint, torch.cat(list(fit.posterior.latent.values())))[0]

    assert dense(estimate) == pytest.approx(fit.nll, abs=1e-6)
    step = 0.01 * se * rng.choice([-1, 1], len(se))
    ahead, behind = dense(estimate + step) - fit.nll, dense(estimate - step) - fit.nll
    assert abs(ahead - behind) < 0.05 * (ahead + behind)
    assert 0 < 2 * (dense(truth) - fit.nll) < stats.chi2.ppf(0.999, len(truth))


def test_a_barrier_fit_is_the_optimum_of_the_dense_likelihood():
    mesh, rng = lattice(9, 7, 0.5), np.random.default_rng(0)
    table = small_survey(rows=170).query("not (1.5 < x < 2.5 and y < 2)")
    x, y = mesh.vertices[mesh.triangles].mean(axis=1).T
    on_land = (abs(x - 2) < 0.5) & (y < 2)
    elements = [dense_elements(mesh, chosen=chosen) for chosen in (~on_land, on_land)]
    projection = mesh.project(table).toarray()

    def covariance(reach, sd, noise):
        # Bakka and others (2019), with a tenth of the range on land.
        pairs = list(zip((reach, reach / 10), elements, strict=True))
        inverse = np.linalg.inv(sum(c + r**2 / 8 * g for r, (c, g) in pairs))
        field = inverse @ sum(np.pi / 2 * r**2 * c for r, (c, _) in pairs) @ inverse
        return sd**2 * projection @ field @ projection.T + noise**2 * np.eye(len(table))

    size = rng.multivariate_normal(np.zeros(len(table)), covariance(2.5, 1, 0.2), method="cholesky")
    table = table.assign(size=size)
    tables = {
        "vertices": pd.DataFrame(mesh.vertices, columns=["x", "y"]),
        "triangles": pd.DataFrame(mesh.triangles, columns=["v0", "v1", "v2"]),
        "land": pd.DataFrame({"x": [1.5, 2.5, 2.5, 1.5], "y": [-1, -1, 2, 2]}),
    }
    settings = {"vertices": "vertices", "triangles": "triangles", "barrier": {"path": "land"}}
    fit = quiet_fit(built(table, "size ~ 1", tables=tables, mesh=settings), table, reml=True)
    best = optimize.minimize(
        lambda logs: restricted_nll(size, np.ones((len(size), 1)), covariance(*np.exp(logs))), np.log([2.5, 1, 0.2])
    )
    assert fit.nll == pytest.approx(best.fun, abs=1e-6)
    found = fit.parameters["estimate"][["spatial.range", "spatial.sd", "dispersion"]]
    np.testing.assert_allclose(found, np.exp(best.x), rtol=1e-3)
