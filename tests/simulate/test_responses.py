import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from spatiotorch import nn
from tests.analysis.dense import count_fit, delta_fit, dense_parts, exact_fit, prior_covariance, species_fit
from tests.surveys import quiet_fit, small_grid, small_model, small_survey

TRUTH = {"fixed.coefficients": [0.5, 0.4], "range": 2.0, "spatial.sd": 0.6, "spatiotemporal.sd": 0.3}
DRAWS = 2000


def assert_normal(draws, mean, covariance):
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((draws.mean(0) - mean) / sd).max() < 4.5 / np.sqrt(len(draws))
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sd, sd)).max() < 6 / np.sqrt(len(draws))


def test_draws_from_the_prior_and_posterior_have_the_dense_moments():
    fit = count_fit()
    covariance, rest = prior_covariance(fit)
    assert_normal(st.simulate_responses(fit, draws=DRAWS, latent="prior").predictors[..., 0], rest, covariance)
    (design, precision, _), fitted = dense_parts(fit), fit.predict()
    covariance = design @ np.linalg.solve(precision + (design.T * fitted["estimate"].to_numpy()) @ design, design.T)
    assert_normal(st.simulate_responses(fit, draws=DRAWS).predictors[..., 0], fitted["link"].to_numpy(), covariance)


def test_at_the_mode_only_the_family_varies():
    fit, grid = count_fit(), small_grid()
    simulation = st.simulate_responses(fit, draws=DRAWS, latent="mode", grid=grid, area="area")
    mean = fit.predict()["estimate"].to_numpy()
    standardised = (simulation.response - mean) / np.sqrt(mean)
    assert np.abs(standardised.mean(0)).max() < 4.5 / np.sqrt(DRAWS)
    assert standardised.var() == pytest.approx(1, abs=0.01)
    index = st.abundance_index(fit, grid, area="area")
    np.testing.assert_allclose(simulation.index.query("draw == 5")[["time", "index"]], index[["time", "estimate"]])


def test_named_terms_are_drawn_anew_also_in_a_new_year():
    fit = count_fit()
    simulation = st.simulate_responses(fit, small_survey(years=[2002, 2009]), draws=200, terms=["spatiotemporal"])
    np.testing.assert_allclose(simulation.latent["spatial"][7], fit.latent("spatial")["estimate"], atol=1e-7)
    assert simulation.latent["spatiotemporal"].shape == (200, 4 * 20)
    assert np.abs(simulation.latent["spatiotemporal"].mean(0) / simulation.latent["spatiotemporal"].std(0)).max() < 0.3


def test_chosen_parameters_with_no_response_give_the_true_index():
    model, grid = small_model(), small_grid()
    simulation = st.simulate_responses(
        model, small_survey().drop(columns="count"), parameters=TRUTH, grid=grid, area="area"
    )
    fields = simulation.latent["spatial"][0] + simulation.latent["spatiotemporal"][0].reshape(3, -1)
    link = 0.5 + 0.4 * grid["depth"].to_numpy() + fields @ model["spatial"].precision.mesh.project(grid).T
    np.testing.assert_allclose(simulation.index["index"], np.exp(link) @ grid["area"].to_numpy())
    np.testing.assert_array_equal(simulation.table()["count"], simulation.response[0])
    assert not model.is_set_up


def test_a_posterior_draw_serves_the_rows_and_the_grid_alike():
    grid = small_grid().assign(year=2004)
    simulation = st.simulate_responses(count_fit(), grid.assign(effort=2.0), draws=3, grid=grid)
    np.testing.assert_allclose(simulation.index["index"], np.exp(simulation.predictors).sum((1, 2)) / 2)


def test_overriding_leaves_the_fit_alone_and_reml_keeps_its_coefficients():
    terms = {"fixed": nn.Fixed("1 + depth"), "boat": nn.Field(nn.IID("vessel"))}
    fit = quiet_fit(nn.LatentModel("size", nn.Gaussian(), terms), small_survey(), reml=True, fixed={"boat.sd": 0.5})
    simulation = st.simulate_responses(fit, parameters={"boat.sd": 0.0})
    np.testing.assert_allclose(simulation.predictors[0, :, 0], fit.predict(terms=["fixed"])["link"], atol=1e-4)
    assert fit.model["boat"].sd.value.item() == pytest.approx(0.5)


@pytest.mark.parametrize("latent", ["mode", "posterior", "prior"])
@pytest.mark.parametrize("make", [delta_fit, species_fit, exact_fit])
def test_other_kinds_of_model_give_valid_and_repeatable_responses(make, latent):
    fit = make()
    first, again = (st.simulate_responses(fit, draws=2, latent=latent, seed=4) for _ in range(2))
    np.testing.assert_array_equal(fit.model.observe(first.table(1)).y, again.response[1])


def test_a_model_with_no_latent_values_and_a_transformed_response():
    model = nn.LatentModel("log(size)", nn.Gaussian(), {"fixed": nn.Fixed("1")})
    simulation = st.simulate_responses(
        model, pd.DataFrame(index=range(900), data={"a": 0}), parameters={"Intercept": 3, "dispersion": 2}
    )
    assert (simulation.response.mean(), simulation.response.std()) == pytest.approx((3, 2), abs=0.2)
    with pytest.raises(st.InputError, match="not a column"):
        simulation.table()


def test_bad_requests():
    with pytest.raises(st.InputError, match=r"a value for fixed\.depth, spatial\.sd, spatiotemporal\.sd"):
        st.simulate_responses(small_model(), small_survey(), parameters={"Intercept": 1, "range": 2})
    for options, message in [
        ({"latent": "mle"}, "must be 'mode'"),
        ({"latent": "mode", "parameters": {"range": 1}}, "Use 'prior'"),
        ({"terms": ["fixed"]}, "no term with latent values"),
        ({"draws": 0}, "at least 1"),
        ({"table": small_survey().drop(columns="effort")}, "effort"),
    ]:
        with pytest.raises(st.InputError, match=message):
            st.simulate_responses(count_fit(), **options)
