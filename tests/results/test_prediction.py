import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from spatiotorch import nn
from tests.surveys import quiet_fit, small_grid, small_model, small_survey


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(small_model(formula="0 + C(year) + poly(depth, 2) + scale(x)"), small_survey())


def test_any_subset_in_any_order_and_type_predicts_the_same(fit):
    whole = fit.predict(se=True)
    rows = fit.table[fit.table["year"] == 2004].sample(9, random_state=0).astype({"year": str})
    pd.testing.assert_frame_equal(fit.predict(rows, se=True), whole.loc[rows.index], rtol=1e-6)


def test_a_long_table_in_parts_predicts_the_same(fit):
    rows = pd.concat([fit.table] * 5)
    pd.testing.assert_frame_equal(fit.predict(rows, se=True, memory_mb=0.01), fit.predict(rows, se=True), rtol=1e-6)


def test_the_offset_is_included_unless_left_out(fit):
    np.testing.assert_allclose(fit.predict()["estimate"], fit.predict(offset=False)["estimate"] * fit.table["effort"])
    with pytest.raises(st.InputError, match="offset=False"):
        fit.predict(fit.table.drop(columns="effort"))


def test_terms_add_up(fit):
    parts = [fit.predict(terms=[name])["link"] for name in ("fixed", "offset", "spatial", "spatiotemporal")]
    np.testing.assert_allclose(sum(parts), fit.predict()["link"], atol=1e-12)


def test_a_field_at_its_vertices_is_its_latent_values(fit):
    field = fit.latent("spatiotemporal")
    predicted = fit.predict(field, terms=["spatiotemporal"], se=True)
    np.testing.assert_allclose(predicted[["link", "link_se"]], field[["estimate", "se"]], rtol=1e-5, atol=1e-9)


def test_a_new_fixed_level_and_points_off_the_mesh_are_errors(fit):
    with pytest.raises(st.InputError, match="2003"):
        fit.predict(fit.table.assign(year=2003))
    with pytest.raises(st.InputError, match="outside"):
        fit.predict(fit.table.assign(x=1000 * fit.table["x"]))


def test_a_new_random_level_takes_the_prior():
    terms = {"fixed": nn.Fixed("1"), "year": nn.Field(nn.IID("year"))}
    table = small_survey(years=range(2000, 2012)).assign(size=lambda t: t["size"] + np.sin(t["year"]))
    fit = quiet_fit(nn.LatentModel("size", nn.Gaussian(), terms), table)
    new = fit.predict(pd.DataFrame({"year": [1990, 2005]}), se=True)
    mean, sd = fit.parameters.loc["fixed.Intercept"], fit.parameters.loc["year.sd", "estimate"]
    assert new["link"][0] == pytest.approx(mean["estimate"])
    assert new["link_se"][0] == pytest.approx(np.hypot(sd, mean["se"]), rel=1e-5)
    assert new["link_se"][1] == pytest.approx(fit.predict(se=True)["link_se"][5], rel=1e-5)


def test_a_forecast_equals_a_fit_with_extra_times():
    table, grid = small_survey(3), small_grid().assign(year=2006)
    plain, longer = (quiet_fit(small_model(series=nn.AR1("year", extra=extra)), table) for extra in ([], [2006]))
    pd.testing.assert_frame_equal(*(st.abundance_index(fit, grid) for fit in (plain, longer)), rtol=1e-4)
    index = st.abundance_index(longer, small_grid())
    assert list(index["time"][index["note"].str.contains("not sampled")]) == [2003, 2005, 2006]
    with pytest.raises(st.InputError, match="covers 'year' from 2001"):
        plain.predict(grid.assign(year=1999), offset=False)


def test_the_index_is_the_delta_method_of_its_sum(fit):
    grid = small_grid().assign(side=lambda t: np.where(t["x"] < 2, "west", "east"))
    index = st.abundance_index(fit, grid, area="area", by="side").set_index(["time", "side"])
    cells = grid[grid["side"] == "west"].assign(year=2002)
    matrices = {name: fit.model[name].precision.project(cells).toarray() for name in ("spatial", "spatiotemporal")}

    def log_total(latent):
        tensor = latent["spatial"].new_tensor
        eta = tensor(fit.model["fixed"].formula(cells)) @ fit.model["fixed"].coefficients.value
        eta = eta + sum(tensor(matrix) @ latent[name] for name, matrix in matrices.items())
        return (tensor(cells["area"].to_numpy()) @ eta.exp()).log()

    expected, found = fit.derive(log_total), index.loc[2002, "west"]
    assert np.log(found["estimate"]) == pytest.approx(expected.value.item())
    assert found["log_se"] == pytest.approx(expected.se.item(), rel=1e-5)
    assert found["upper"] == pytest.approx(found["bias_corrected"] * np.exp(1.959964 * found["log_se"]))
    whole = st.abundance_index(fit, grid, area="area")
    np.testing.assert_allclose(index.groupby("time")["bias_corrected"].sum(), whole["bias_corrected"])


def test_an_index_that_rests_on_extrapolation_says_so():
    fit = quiet_fit(small_model(), small_survey())
    grid = small_grid().assign(depth=lambda t: np.where(t["x"] < 0.5, 12, t["depth"]), year=2002)
    density = fit.predict(grid, offset=False)["estimate"]
    share = density[grid["depth"] == 12].sum() / density.sum()
    assert f"{share:.0%} lies beyond the sampled range of depth" in st.abundance_index(fit, grid)["note"].item()
