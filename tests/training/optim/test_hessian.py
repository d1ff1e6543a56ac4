"""The Hessian among coefficients and loadings, against a difference for every parameter."""

import numpy as np
import pandas as pd
import pytest
import torch

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.laplace.engine import Guesses
from spatiotorch.laplace.sparse.engine import SparseEngine
from spatiotorch.training.optim.checked_guess import TOLERANCE, checked_guess
from tests.surveys import quiet_fit, small_mesh, small_model, small_survey

YEARS = range(2000, 2012)


def by_differences(monkeypatch, model, table, **options):
    with monkeypatch.context() as patch:
        patch.setattr(SparseEngine, "guess_hessian", lambda *_: None)
        return quiet_fit(model, table, **options)


def assert_same_errors(fit, exact):
    assert fit.nll == pytest.approx(exact.nll, abs=1e-6)
    assert exact.parameters["se"].notna().sum() >= len(YEARS)
    np.testing.assert_allclose(fit.parameters["se"], exact.parameters["se"], rtol=1e-3)


def by_year(likelihood, response="count"):
    return small_model(likelihood, response, "0 + C(year) + depth")


def community(species=24, sites=150):
    rng, mesh = np.random.default_rng(0), small_mesh()
    points = small_survey(rows=sites)[["x", "y"]].to_numpy()
    table = pd.DataFrame(np.tile(points, (species, 1)), columns=["x", "y"])
    table["species"], table["depth"] = np.repeat(np.arange(species), sites), np.tile(rng.normal(size=sites), species)
    surface = np.sin(4 * points[:, 0] / np.ptp(points[:, 0])) + np.cos(5 * points[:, 1] / np.ptp(points[:, 1]))
    table["count"] = rng.poisson(np.exp(1 + np.outer(np.linspace(0.6, -0.6, species), surface).ravel()))
    terms = {
        "fixed": nn.Fixed("0 + C(species) + C(species):depth"),
        "space": nn.CoregionalisedField(nn.Matern(mesh), species="species", factors=1),
    }
    return nn.LatentModel("count", nn.Poisson(), terms), table


@pytest.mark.parametrize(
    ("likelihood", "response"), [(nn.Poisson(), "count"), (nn.Tweedie(), "catch"), (nn.Gaussian(), "log(1 + count)")]
)
def test_year_effects_take_no_factorization_each(monkeypatch, likelihood, response):
    model, table = by_year(likelihood, response), small_survey(rows=3000, years=YEARS)
    fit, exact = quiet_fit(model, table), by_differences(monkeypatch, model, table)
    assert_same_errors(fit, exact)
    assert fit.record.evaluations <= exact.record.evaluations - 9


def test_loadings_take_no_factorization_each(monkeypatch):
    fit, exact = quiet_fit(*community()), by_differences(monkeypatch, *community())
    assert_same_errors(fit, exact)
    assert fit.record.factorizations <= exact.record.factorizations - 45


def test_priors_on_coefficients_count(monkeypatch):
    model, table = by_year(nn.Poisson()), small_survey(rows=3000, years=YEARS)
    priors = {"fixed.coefficients": torch.distributions.Normal(0.0, 0.5)}
    fit, exact = quiet_fit(model, table, priors=priors), by_differences(monkeypatch, model, table, priors=priors)
    assert_same_errors(fit, exact)
    assert fit.record.evaluations <= exact.record.evaluations - 9


def test_sparse_presences_fall_back_to_differences(monkeypatch):
    rng, table = np.random.default_rng(1), small_survey(rows=900, years=YEARS)
    x, y = (table[name] / np.ptp(table[name]) for name in "xy")
    eta = -3 + 2.5 * np.sin(7 * x + 2 * table["year"]) + 2 * np.cos(6 * y + table["year"])
    table["present"] = (rng.logistic(size=len(table)) < eta).astype(int)
    model = by_year(nn.Binomial(), "present")
    fit, exact = quiet_fit(model, table), by_differences(monkeypatch, model, table)
    assert fit.record.evaluations > exact.record.evaluations
    np.testing.assert_allclose(fit.parameters["se"], exact.parameters["se"], rtol=2e-4)


def test_a_wrong_guess_is_not_believed(monkeypatch):
    model, table, guess = by_year(nn.Poisson()), small_survey(rows=1500, years=YEARS), SparseEngine.guess_hessian
    exact = by_differences(monkeypatch, model, table)

    def spoilt(engine, vector):
        entries, matrices = guess(engine, vector)
        return Guesses(entries, [1.01 * matrix for matrix in matrices])

    monkeypatch.setattr(SparseEngine, "guess_hessian", spoilt)
    assert_same_errors(quiet_fit(model, table), exact)


@pytest.mark.parametrize("seed", range(20))
def test_errors_in_a_few_directions_are_found_and_mended(seed):
    rng, size = np.random.default_rng(seed), 120
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    true = (axes * rng.uniform(0.7, 1.4, size)) @ axes.T
    wrong = np.linalg.qr(rng.normal(size=(size, 3)))[0]
    guess = true + (wrong * rng.choice([0.02, 0.3, 2], 3)) @ wrong.T
    block = checked_guess([guess], lambda probe: true @ probe, np.zeros_like(true), np.ones(size, dtype=bool), 40)
    assert np.abs(np.linalg.eigvalsh(block - true)).max() < TOLERANCE


def test_a_small_error_is_too_much_where_the_curvature_is_small():
    true, every = np.diag([1e-3] * 10 + [1.0] * 10), np.ones(20, dtype=bool)
    guess = true + np.diag(np.linspace(2e-4, 4e-4, 20))
    assert checked_guess([guess], lambda probe: true @ probe, np.zeros_like(true), every, 4) is None


def test_the_information_of_grouped_entries_is_that_of_single_ones(monkeypatch):
    def information():
        laplace = st.Laplace(*community(species=6, sites=40))
        laplace()
        optimizer = st.InformationNewton(laplace)
        return laplace.engine.information(optimizer.objective.vector), len(laplace.engine._shifts.groups)

    grouped, few = information()
    monkeypatch.setattr("spatiotorch.laplace.sparse.shifts.SMALLEST_GROUP", 1000)
    single, many = information()
    assert few < many / 3
    torch.testing.assert_close(grouped, single, rtol=1e-6, atol=1e-6)
