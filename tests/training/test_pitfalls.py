"""Reasonable uses that could give a wrong number without a word."""

import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.models.distribution.recipe import Distribution
from tests.domains.lattice import lattice
from tests.surveys import own_notes, quiet_fit, small_grid, small_mesh, small_model, small_survey


def plain(formula, table, options=(), family="poisson", **settings):
    recipe = Distribution(formula=formula, family=family, time="year", spatial=False, **settings)
    return quiet_fit(recipe.build(table), table, **dict(options))


def without_catches(table, rows):
    return table.assign(count=table["count"] * ~rows, catch=table["catch"] * ~rows)


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(small_model(formula="0 + C(year)"), small_survey())


def test_a_grid_without_vessels_is_that_of_a_typical_one():
    table = small_survey().assign(vessel=np.arange(240) // 24)
    table["count"] *= 1 + table["vessel"] % 4
    fit, grid = plain("count ~ 0 + C(year) + (1 | vessel)", table), small_grid()
    index, years = st.abundance_index(fit, grid), fit.parameters.iloc[:3]
    np.testing.assert_allclose(index["estimate"], len(grid) * np.exp(years["estimate"]))
    np.testing.assert_allclose(index["log_se"], years["se"], rtol=1e-4)
    with pytest.warns(st.SpatiotorchWarning, match="whole variance"):
        assert (st.abundance_index(fit, grid.assign(vessel=99))["log_se"] > 2 * index["log_se"]).all()


def test_a_grid_repeated_under_another_name_gives_each_time_its_own_total(fit):
    grid = pd.concat([small_grid().assign(time=year) for year in (2001, 2002, 2004)], ignore_index=True)
    pd.testing.assert_frame_equal(st.abundance_index(fit, grid), st.abundance_index(fit, small_grid()))
    with pytest.warns(st.SpatiotorchWarning, match="same x and y more than once"):
        st.abundance_index(fit, grid.drop(columns="time"))
    with pytest.raises(st.InputError, match="Rename that column"):
        st.abundance_index(fit, grid, by="time")


def test_time_is_found_in_either_factor_of_a_product():
    field = nn.Field(nn.Kronecker(nn.Matern(small_mesh()), nn.IID("year")))
    assert nn.LatentModel("count", nn.Poisson(), {"field": field}).time == "year"


def test_a_fitted_model_is_not_refitted_without_one_of_its_years(fit):
    with pytest.raises(st.InputError, match=r"C\(year\)\[2004\].*Build the model again"):
        quiet_fit(fit.model, fit.table[fit.table["year"] < 2004], standard_errors=False)


def test_one_parameter_is_not_set_twice():
    with pytest.raises(st.InputError, match="are one parameter"):
        quiet_fit(small_model(), small_survey(), fixed={"spatial.range": 1, "spatiotemporal.range": 3})
    held = plain("size ~ 1", small_survey(), {"fixed": {"dispersion": 1}}, "gaussian")
    with pytest.raises(st.InputError, match="It is fixed"):
        quiet_fit(held.model, held.table, start={"dispersion": 2})


@pytest.mark.parametrize("options", [{"reml": True}, {"standard_errors": False}])
def test_an_infinite_coefficient_fails_every_kind_of_fit(options):
    table = small_survey().assign(side=lambda t: np.where(t["x"] < 2, "west", "east"))
    table = without_catches(table, (table["year"] == 2002) & (table["side"] == "west"))
    with pytest.warns(st.ConvergenceWarning, match=r"No finite estimate exists for fixed.C\(year\)\[2002\]:side\[west"):
        plain("count ~ 0 + C(year):side", table, options)


@pytest.mark.parametrize("formula", ["0 + as.factor(year)", "1 + factor(year)"])
@pytest.mark.parametrize("family", ["delta_gamma", "poisson_link_gamma"])
def test_a_two_part_model_takes_a_year_of_only_zeros(formula, family):
    table = without_catches(small_survey(), small_survey()["year"] == 2001)
    with pytest.warns(st.SpatiotorchWarning, match="year 2001 has only zeros"):
        fit = plain(f"catch ~ {formula}", table, family=family)
    without = plain(f"catch ~ {formula}", table[table["year"] != 2001], family=family)
    index, expected = (st.abundance_index(each, small_grid()) for each in (fit, without))
    assert fit.converged
    assert own_notes(index) == ["only zeros", "", ""]
    np.testing.assert_allclose(index[["estimate", "log_se"]][1:], expected[["estimate", "log_se"]], rtol=2e-3)
    with pytest.raises(st.InputError, match="REML cannot"):
        plain(f"catch ~ {formula}", table, {"reml": True}, family)


def test_reml_takes_a_year_without_zeros_if_encounters_have_no_year_effect():
    table = small_survey().assign(catch=lambda t: t["catch"] + (t["year"] == 2002))
    with pytest.warns(st.SpatiotorchWarning, match="no zeros"):
        fit = plain("catch ~ 0 + C(year)", table, {"reml": True}, "delta_gamma", parts={"encounter": {"formula": "1"}})
    assert fit.converged


@pytest.mark.parametrize("seed", [0, 2, 6, 9, 17, 20])
def test_a_faint_field_ends_on_a_boundary(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 8, 250), rng.uniform(0, 6, 250)
    signal = 0.06 * (x - 4) if seed % 2 else 0.2 * np.sin(3 * x) * np.sin(3 * y)
    table = pd.DataFrame({"x": x, "y": y, "count": rng.poisson(np.exp(0.5 + signal))})
    terms = {"fixed": nn.Fixed("1"), "spatial": nn.Field(nn.Matern(lattice(9, 7)))}
    fit = quiet_fit(nn.LatentModel("count", nn.Poisson(), terms), table)
    assert fit.converged
    assert fit.nll < quiet_fit(nn.LatentModel("count", nn.Poisson(), {"fixed": nn.Fixed("1")}), table).nll + 1e-6


def test_the_index_notes_times_without_weight_and_a_transformed_response():
    table = small_survey().rename(columns={"year": "Year"}).assign(w=lambda t: 1.0 * (t["Year"] != 2002))
    fit = plain("log(count + 1) ~ 1", table, family="gaussian", weights="w", time_varying=["1"])
    notes = st.abundance_index(fit, small_grid())["note"]
    assert list(notes.str.contains("not sampled")) == [False, True, True, False]
    assert notes.str.contains("not back-transformed").all()


def test_monthly_times_come_once_each():
    table = small_survey(years=[2001 + month / 12 for month in (0, 1, 2, 4)])
    fit = plain("count ~ 1", table, time_varying=["1"], time_step=1 / 12)
    assert own_notes(st.abundance_index(fit, small_grid())) == ["", "", "", "not sampled", ""]


def test_a_far_forecast_says_that_its_bias_correction_fails():
    fit = plain("count ~ 1", small_survey(), {"fixed": {"sd": 0.7}}, time_varying=["1"])
    grid = pd.concat([small_grid().assign(year=year) for year in (2004, 2010)])
    assert list(st.abundance_index(fit, grid)["note"].str.contains("too uncertain")) == [False, True]
