import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_normal

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.models.community.recipe import Community
from spatiotorch.nn.naming import set_parameters
from tests.communities import OSCILLATING, RANK_ONE, community, community_model, oscillating_fit, rank_one_fit
from tests.shared import REFERENCE, needs_shared, reference
from tests.stand_in import StandIn

VALUES = {
    "interactions": RANK_ONE.tolist(),
    "process_covariance": [[0.06, 0.01, 0], [0.01, 0.05, -0.02], [0, -0.02, 0.07]],
    "productivity_mean": [2.0, 1.5, -0.5],
    "initial_offset": [1.0, 1.5, 3.0],
    "productivity_sd": [0.1, 0.2, 0.05],
    "range": 0.5,
}


def recipe(**settings):
    defaults = {"response": "count", "species": "species", "family": "poisson", "time": "year"}
    return Community(**defaults | {"mesh": {"knots": 5}, "process_covariance": "scalar"} | settings)


def nll(model, table, values):
    set_parameters(model if model.is_set_up else model.setup(table), fixed=values)
    return st.Laplace(model, table)().item()


def matrix(fit):
    return fit.model["dynamics"].interactions().detach().numpy()


def is_within_three_errors(fit, truth):
    entries = fit.parameters.filter(like="interactions[", axis=0)
    return (np.abs(entries["estimate"] - truth.ravel()) < 3 * entries["se"]).all()


def test_the_likelihood_and_a_forecast_are_those_of_the_recursion_with_gaps_in_the_data():
    data = community(sites=4, years=7)
    every = data.counts.assign(count=data.counts["log_density"] + 0.1 * np.cos(np.arange(len(data.counts))))
    seen = (~every["year"].isin([3, 6, 7]) & (np.arange(len(every)) % 5 > 0)).to_numpy()
    model, values = community_model(data, nn.Gaussian(), rank=1), VALUES | {"dispersion": 0.2}
    fit = st.fit(model, every[seen], fixed=values, progress=False)

    correlation = np.linalg.inv(fit.model["dynamics"].space.to_scipy().toarray())[:4, :4]
    shocks = np.kron(np.diag([0] + [1] * 7), VALUES["process_covariance"])
    shocks[:3, :3] = np.diag(VALUES["productivity_sd"]) ** 2
    loadings, means = [np.zeros((3, 24))], [np.zeros(3)]
    for year in range(1, 8):
        loadings.append(np.eye(3, 24) + (np.eye(3) + RANK_ONE) @ loadings[-1] + np.eye(3, 24, 3 * year))
        means.append(VALUES["productivity_mean"] + (np.eye(3) + RANK_ONE) @ means[-1])
        means[-1] += np.array(VALUES["initial_offset"]) * (year == 1)
    loading, mean = np.concatenate(loadings[1:]), np.repeat(means[1:], 4)
    covariance = np.kron(loading @ shocks @ loading.T, correlation)
    observed, y = covariance[np.ix_(seen, seen)] + 0.04 * np.eye(seen.sum()), every["count"][seen]
    assert fit.nll == pytest.approx(-multivariate_normal(mean[seen], observed).logpdf(y), abs=1e-7)

    gain = covariance[:, seen] @ np.linalg.inv(observed)
    predicted = fit.predict(every.iloc[::-1], se=True).iloc[::-1]
    np.testing.assert_allclose(predicted["link"], mean + gain @ (y - mean[seen]), atol=1e-7)
    np.testing.assert_allclose(predicted["link_se"] ** 2, np.diag(covariance - gain @ covariance[seen]), atol=1e-7)


def test_draws_and_solves_agree_with_the_precision():
    data = community(sites=3, years=3)
    model = community_model(data, rank=1).setup(data.counts)
    set_parameters(model, start=VALUES)
    precision = model["dynamics"].precision
    identity, covariance = torch.eye(precision.size).double(), np.linalg.inv(precision.to_scipy().toarray())
    root = precision.colour(identity)
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-9)
    np.testing.assert_allclose(precision.solve(identity), covariance, atol=1e-9)


def test_a_rank_can_start_from_the_matrix_of_the_rank_below():
    module = st.community.interaction_matrix("abc", 2)
    module.assign(RANK_ONE)
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(module().detach())), [RANK_ONE.trace(), -0.01, 0], atol=1e-9)


@needs_shared
@pytest.mark.parametrize(
    "case",
    [f"community_{name}" for name in ("diagonal", "rank0", "rank1", "rank2", "rank3", "rank4")]
    + [f"gulf_of_alaska_{name}" for name in ("diagonal", "rank1", "rank2")],
)
def test_the_likelihood_is_the_peers_at_its_probe(case):
    config, expected = st.read_config(REFERENCE / f"{case}.yaml"), reference(case)
    table, values = config.recipe.prepare(config.table), dict(expected["probe"]["parameters"])
    model = config.build(table).setup(table)
    assert len(st.InformationNewton(st.Laplace(model, table)).at_bound) == expected["expect"]["n_parameters"]
    values |= {"interactions": values.pop("B"), "range": 8**0.5 / values.pop("kappa")}
    for ours, theirs in (("dispersion", "z1"), ("encounter", "z2")):
        values |= {f"{s}.{ours}": z for s, z in zip(config.recipe.responses or [], values.pop(theirs, []), strict=True)}
    assert nll(model, table, values) == pytest.approx(expected["probe"]["nll"], abs=1e-4)


def test_the_true_matrix_is_recovered_whatever_the_order_of_the_species():
    fit, data = rank_one_fit(), community()
    assert fit.converged
    assert fit.n_parameters == 1 + 3 * 3 + 6 + 5
    assert is_within_three_errors(fit, RANK_ONE)
    table = data.counts.assign(species=data.counts["species"].cat.reorder_categories(["sp3", "sp1", "sp2"]))
    other = st.fit(community_model(data, rank=1), table, standard_errors=False, progress=False)
    assert other.nll == pytest.approx(fit.nll, abs=1e-4)
    np.testing.assert_allclose(matrix(other), matrix(fit)[np.ix_([2, 0, 1], [2, 0, 1])], atol=1e-3)


def test_real_eigenvalues_merge_where_the_data_oscillate_and_the_fit_says_what_to_do():
    data, free = community(OSCILLATING), oscillating_fit()
    with pytest.warns(st.ConvergenceWarning, match="merged.*form: complex"):
        real = st.fit(community_model(data), data.counts, standard_errors=False, progress=False)
    assert real.record.steps < 60
    assert free.converged
    assert free.nll < real.nll - 5
    assert is_within_three_errors(free, OSCILLATING)


def test_a_survey_of_alternate_years_finds_an_overshoot_that_few_of_them_reveal():
    data = community(np.array([[-1.7]]), years=30, sites=12, range=0.2)
    table = data.counts[(data.counts["year"] % 2 == 1) | (data.counts["year"] == 14)]
    fit = st.fit(community_model(data), table, standard_errors=False, progress=False)
    assert matrix(fit).item() == pytest.approx(-1.7, abs=0.15)


def test_a_fixed_productivity_is_kept_while_the_interactions_move():
    data = community(np.array([[-0.5]]))
    fit = st.fit(community_model(data), data.counts, fixed={"productivity_mean[sp1]": 1.5}, progress=False)
    row = fit.parameters.loc["dynamics.productivity_mean[sp1]"]
    assert (row["estimate"], row["note"]) == (1.5, "not estimated")
    assert matrix(fit).item() == pytest.approx(-0.5, abs=0.05)


def test_each_species_has_its_own_covariate_effects_beside_an_offset():
    table = community(-0.5 * np.eye(2), samples=2).counts
    rng = np.random.default_rng(0)
    table = table.assign(gear=rng.choice(["a", "b"], len(table)), area=rng.uniform(0.5, 2, len(table)))
    effect = np.where(table["species"] == "sp1", 0.5, -0.3) * (table["gear"] == "b")
    table["count"] = rng.poisson(table["area"] * np.exp(table["log_density"] + effect))
    settings = recipe(formula="C(gear)", offset="log(area)", interactions="diagonal")
    fit = st.fit(settings.build(table), table, fixed={"range": 0.5}, progress=False)
    assert fit.converged
    coefficients = fit.parameters.filter(like="fixed.", axis=0)
    assert coefficients["note"].tolist() == ["fixed", "fixed", "", ""]
    np.testing.assert_allclose(coefficients["estimate"], [0, 0, 0.5, -0.3], atol=0.1)
    with pytest.raises(st.InputError, match="REML"):
        st.fit(settings.build(table), table, reml=True, progress=False)


def test_a_wide_table_is_the_same_model_as_a_long_one():
    table = community(sites=6, years=4).counts
    wide = table.pivot(index=["year", "x", "y"], columns="species", values="count").reset_index()
    mesh, values = {"cutoff": 0.01}, VALUES | {"process_covariance": 0.05 * np.eye(3)}
    table = table.sort_values(["year", "x"])
    long = recipe(interactions={"rank": 1}, mesh=mesh)
    stacked = recipe(interactions={"rank": 1}, mesh=mesh, response=None, species=None, responses=["sp1", "sp2", "sp3"])
    wide = stacked.prepare(wide)
    assert nll(stacked.build(wide), wide, values) == pytest.approx(nll(long.build(table), table, values))


@pytest.mark.parametrize(("family", "part"), [("delta_gamma", 1), ("poisson_link_gamma", 0)])
def test_in_a_family_of_two_parts_the_dynamics_go_with_the_offset(family, part):
    table = community(-0.5 * np.eye(2), years=6, samples=2).counts
    table["count"] *= np.random.default_rng(0).uniform(size=len(table)) < 0.7
    model = recipe(family=family, interactions="diagonal").build(table)
    assert [slot.predictor for slot in model.slots if slot.key == "dynamics"] == [part]
    assert {slot.key for slot in model.slots if slot.predictor != part} == {"fixed", "spatial"}
    with pytest.warns(st.ConvergenceWarning):
        fit = st.fit(model, table, max_steps=2, standard_errors=False, progress=False)
    with pytest.warns(st.ConvergenceWarning):
        means = fit.predict()["estimate"].groupby(table["species"], observed=True).mean()
    np.testing.assert_allclose(means, table.groupby("species", observed=True)["count"].mean(), rtol=0.2)


def test_copies_of_a_fitted_model_have_its_likelihood():
    fit = rank_one_fit()
    for model in (copy.deepcopy(fit.model), pickle.loads(pickle.dumps(fit)).model):
        assert st.Laplace(model, fit.table)().item() == pytest.approx(fit.nll, abs=1e-6)


def test_it_fits_and_predicts_on_another_device():
    data = community(OSCILLATING, sites=4, years=5)
    fixed = {"process_covariance": 0.05 * np.eye(2), "productivity_sd": 0.1, "range": 0.5}
    fixed |= {"productivity_mean": -3 * OSCILLATING.sum(axis=1), "initial_offset": 3 + 3 * OSCILLATING.sum(axis=1)}
    options = {"fixed": fixed, "max_steps": 1, "standard_errors": False, "progress": False}
    model = community_model(data, form="complex")
    with pytest.warns(st.ConvergenceWarning):
        expected = st.fit(model, data.counts, **options).predict()
    with StandIn() as stand_in, pytest.warns(st.ConvergenceWarning):
        predicted = st.fit(model, data.counts, device=stand_in.device, **options).predict()
    pd.testing.assert_frame_equal(predicted, expected, rtol=1e-4)


def test_the_gradient_agrees_with_differences_where_the_stable_form_bends():
    data = community(OSCILLATING, sites=4, years=5)
    model = community_model(data, form="complex").setup(data.counts)
    set_parameters(model, start={"interactions": [[-0.1, -0.3], [0.3, -0.1]]})
    laplace, raw = st.Laplace(model, data.counts), model["dynamics"].interactions.interaction_entries.raw
    (slope,), values = torch.autograd.grad(laplace(), raw), []
    for step in (1e-5, -2e-5):
        raw.data += step
        values.append(laplace().item())
    assert slope.sum().item() == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-5)


@pytest.mark.parametrize(
    ("settings", "years", "words"),
    [
        ({"interactions": {"rank": 4}}, 4, "number of species, 3"),
        ({"process_covariance": {"factors": 2}}, 4, "at most 1"),
        ({"formula": "s(x, k = 4)"}, 4, "by = species"),
        ({}, 2, "at least three values of 'year'"),
    ],
)
def test_bad_settings_are_explained(settings, years, words):
    table = community(years=years).counts
    with pytest.raises(st.InputError, match=words):
        recipe(**settings).build(table).setup(table)


@needs_shared
def test_rank_two_reaches_the_peers_optimum_within_200_factorizations():
    fit = st.read_config(REFERENCE / "community_rank2.yaml").fit(progress=False, device="cpu")
    assert fit.converged
    assert fit.objective == pytest.approx(reference("community_rank2")["expect"]["objective"], abs=1e-4)
    assert fit.record.factorizations <= 200
