import copy

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import torch
from scipy.stats import norm

import spatiotorch as st
from spatiotorch import community as analyses
from spatiotorch.models.community.simulate import simulate_community
from tests.communities import community, community_model, oscillating_fit, rank_one_fit

GRID = pd.DataFrame({"x": [0.3, 0.5, 0.7], "y": [0.4, 0.6, 0.5], "area": [1.0, 2.0, 3.0]})


def coefficients(fit):
    term = fit.model["dynamics"]
    matrix = term.interactions()
    return (part.detach().numpy() for part in (matrix, term.process(), term.means(matrix)[0]))


def derived(fit, function):
    """An independent function of B, Σ and the productivity, in NumPy, by the delta method."""
    result = fit.derive(lambda _: torch.tensor(np.atleast_1d(function(*coefficients(fit))).copy()))
    return np.column_stack([result.value, result.se])


def test_the_wald_tests_are_of_the_reported_matrix():
    fit = rank_one_fit()
    table = analyses.interactions(fit, level=0.9)
    reported = fit.parameters.loc[[f"dynamics.interactions[{a}, {b}]" for a, b in table[["target", "source"]].values]]
    np.testing.assert_allclose(table[["estimate", "se"]], reported[["estimate", "se"]], rtol=1e-6)
    np.testing.assert_allclose(table["p_value"], 2 * norm.sf(abs(table["estimate"] / table["se"])))
    np.testing.assert_allclose(table["upper"], norm.ppf(0.95, table["estimate"], table["se"]))


@pytest.mark.parametrize(("make", "regulated"), [(rank_one_fit, [False, False, True]), (oscillating_fit, [True, True])])
def test_the_axes_are_eigenvectors_and_the_unregulated_are_marked(make, regulated):
    fit = make()
    result, (matrix, _, _) = analyses.eigenanalysis(fit), coefficients(fit)
    values = (result.eigenvalues["estimate"] + 1j * result.eigenvalues["imaginary"]).to_numpy()
    vectors = (
        (result.eigenvectors["loading"] + 1j * result.eigenvectors["imaginary"]).to_numpy().reshape(len(values), -1).T
    )
    np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=1e-12)
    assert np.linalg.matrix_rank(vectors) == len(values)
    assert result.eigenvalues["regulated"].tolist() == result.eigenvalues["se"].notna().tolist() == regulated
    expected = derived(fit, lambda b, *_: np.linalg.eigvals(b).real.min())
    np.testing.assert_allclose(result.eigenvalues[["estimate", "se"]].iloc[-1:], expected, rtol=1e-4)


def test_a_stable_community_has_the_long_run_of_its_recursion():
    fit = oscillating_fit()
    result = analyses.stability(fit)

    def long_run(matrix, process, productivity):
        carried = np.eye(2) + matrix
        variance = scipy.linalg.solve_discrete_lyapunov(carried, process)
        settled = sum(np.linalg.matrix_power(carried, k) for k in range(200)) @ productivity
        radius = np.abs(np.linalg.eigvals(carried)).max()
        return np.array([*settled, *variance.diagonal(), -np.log(radius), -process.trace() / variance.trace()])

    assert result.is_stable
    np.testing.assert_allclose(result.table[["estimate", "se"]], derived(fit, long_run), rtol=1e-4)
    np.testing.assert_allclose(np.diag(result.covariance), result.table["estimate"][2:4])


def test_a_partly_regulated_community_drifts_and_has_no_equilibrium():
    fit = rank_one_fit()
    result = analyses.stability(fit)
    table = result.table.set_index("quantity")
    assert (result.is_stable, result.covariance) == (False, None)
    assert result.statement.startswith("2 of the 3 axes follow a random walk")
    missing = table.loc[["equilibrium", "stationary_variance", "resilience", "reactivity"]]
    assert missing["estimate"].isna().all()
    assert set(missing["note"]) == {"does not exist"}
    expected = derived(fit, lambda b, _, a: np.linalg.matrix_power(np.eye(3) + b, 300) @ a)
    np.testing.assert_allclose(table.loc["drift", ["estimate", "se"]], expected, rtol=1e-4)


def test_a_forecast_follows_the_recursion_and_widens():
    fit = rank_one_fit()
    result = analyses.forecast(fit, GRID, 3, area="area")
    assert result["time"].tolist() == [15, 16, 17] * 3
    latent = fit.latent("dynamics", se=False)["estimate"].to_numpy().reshape(15, 3, -1)
    ahead = latent[0] + (np.eye(3) + next(coefficients(fit))) @ latent[-1]
    density = np.exp(fit.model["dynamics"].space.project(GRID) @ ahead.T)
    np.testing.assert_allclose(result.query("time == 15")["estimate"], GRID["area"].to_numpy() @ density, rtol=1e-6)
    assert (np.diff(result["log_se"].to_numpy().reshape(3, 3)) > 0).all()
    with pytest.raises(st.InputError, match="no column 'year'"):
        analyses.forecast(fit, GRID.assign(year=1), 3)
    with pytest.raises(st.InputError, match="at least 1"):
        analyses.forecast(fit, GRID, 0)
    timeless = copy.deepcopy(fit)
    timeless.model.time = None
    found, expected = (analyses.forecast(each, GRID, 3)[["species", "time", "estimate"]] for each in (timeless, fit))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("replaced", [{"interactions": np.diag([-0.2, 0, 0])}, {"productivity_mean": [1.0, 0.5, 0]}])
def test_a_simulation_keeps_the_estimates_that_are_not_replaced(replaced):
    fit = rank_one_fit()
    productivity, offset = (
        fit.parameters["estimate"].filter(like=name).to_numpy() for name in ("productivity_mean", "initial_offset")
    )
    productivity = replaced.get("productivity_mean", productivity)
    drawn = st.simulate_responses(fit, draws=300, parameters=replaced).latent["dynamics"].reshape(300, 15, 3, -1)
    for stage, expected in enumerate([productivity, productivity + offset]):
        means = drawn[:, stage].mean(axis=2)
        assert (np.abs(means.mean(axis=0) - expected) < 4.5 * means.std(axis=0) / np.sqrt(300)).all()


def test_aic_selects_the_true_rank():
    data = community(np.outer([1.0, 0.8], [-0.4, -0.3]), years=20)
    result = analyses.select_rank(community_model(data), data.counts, standard_errors=False)
    assert " ".join(result.table) == "model rank n_parameters nll aic delta_aic converged selected note"
    table = result.table.set_index("model")
    assert table["n_parameters"].to_dict() == {"rank 0": 10, "rank 1": 13, "rank 2": 14, "diagonal": 11}
    assert result.best is result.fits["rank 1"]
    assert table["delta_aic"].idxmin() == "rank 1"
    with pytest.raises(st.InputError, match="has not been set up"):
        analyses.select_rank(result.best.model, data.counts)
    with pytest.raises(st.InputError, match="number of species, 2"):
        analyses.select_rank(community_model(data), data.counts, [3])


def test_no_rank_is_selected_unless_it_converged():
    data = community(sites=4, years=5)
    with pytest.warns(st.ConvergenceWarning, match="none is selected"):
        result = analyses.select_rank(community_model(data), data.counts, [0], max_steps=0, standard_errors=False)
    assert result.table["note"].str.contains("gradient").all()
    with pytest.raises(st.NumericalError, match="No rank converged"):
        _ = result.best


def test_the_simulator_follows_the_recursion():
    matrix, covariance = np.array([[-0.5, 0.2], [0, -0.3]]), [[0.05, 0.02], [0.02, 0.03]]
    settings = {"process_covariance": covariance, "productivity_sd": 0, "productivity_mean": [1, 0.5], "range": 1e-3}
    counts = simulate_community(matrix, sites=50, years=100, samples=1, **settings).counts
    assert " ".join(counts) == "year site x y species count log_density"
    x = counts["log_density"].to_numpy().reshape(100, 2, 50)
    errors = (x[1:] - (np.eye(2) + matrix) @ x[:-1]).transpose(1, 0, 2).reshape(2, -1)
    np.testing.assert_allclose(errors.mean(axis=1), [1, 0.5], atol=0.01)
    np.testing.assert_allclose(np.cov(errors), covariance, atol=0.003)
    assert counts["count"].mean() == pytest.approx(np.exp(x).mean(), rel=0.01)
    with pytest.raises(st.InputError, match="explode"):
        simulate_community([[0.5]])
    with pytest.raises(st.InputError, match="symmetric"):
        simulate_community(matrix, process_covariance=np.triu(covariance))


def test_the_figures_show_the_fit():
    fit = rank_one_fit()
    matrix, process, _ = coefficients(fit)
    np.testing.assert_allclose(analyses.plot_interactions(fit).axes[0].images[0].get_array(), matrix)
    np.testing.assert_allclose(analyses.plot_covariance(fit).axes[0].images[0].get_array(), process)
    assert ["unregulated" in ax.get_title() for ax in analyses.plot_eigenvectors(fit).axes] == [True, True, False]
    assert [ax.get_ylabel() for ax in analyses.plot_density(fit, times=[2, 9]).axes[:6:3]] == ["2", "9"]
    assert {ax.get_title() for ax in analyses.plot_productivity(fit).axes} >= {"sp1", "sp2", "sp3"}
    with pytest.raises(st.InputError, match="from among 1, 2"):
        analyses.plot_density(fit, times=[99])
