import numpy as np
import pandas as pd
import pytest
import torch

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.models.density_dependence.recipe import with_response
from spatiotorch.nn.naming import set_parameters
from spatiotorch.results.grid import repeated
from tests.crowding import YEARS, growing_fit, growing_grid, growing_survey, plain_model, plain_terms
from tests.shared import REFERENCE, needs_shared, reference
from tests.stand_in import StandIn
from tests.surveys import quiet_fit

TABLE, GRID = growing_survey(), growing_grid()
ON_GRID = {"grid": GRID, "area": "area", "progress": False}
DELTA = nn.LatentModel("catch", nn.DeltaGamma(), {"encounter": plain_terms(), "positive": plain_terms()})


@needs_shared
def test_the_probe_has_the_exact_hessian():
    probe, config = reference("density_dependence")["probe"], st.read_config(REFERENCE / "density_dependence.yaml")
    model, given = config.build(config.table).setup(config.table), probe["parameters"]
    fixed = {
        "coefficients": given["beta"],
        "range": 8**0.5 / given["kappa"],
        "spatial.sd": given["sd_spatial"],
        "spatiotemporal.sd": given["sd_spatiotemporal"],
        "density_dependence.sd": given["sd_response"],
        "dispersion": given["phi"],
        "power": given["power"],
    }
    set_parameters(model, fixed=fixed)
    with torch.no_grad():
        value = float(st.Laplace(model, config.table)())
    assert value == pytest.approx(probe["nll"], abs=1e-6)
    assert abs(value - probe["nll_gauss_newton"]) > 0.1


def test_two_stage_is_a_varying_coefficient_of_the_first_log_index():
    log_index = np.log(st.abundance_index(quiet_fit(plain_model(), TABLE), GRID, area="area")["estimate"].to_numpy())
    terms = plain_terms()
    terms["varying"] = nn.Field(terms["spatial"].precision.base, by="known")
    table = TABLE.assign(known=(log_index - log_index.mean())[np.searchsorted(YEARS, TABLE["year"])])
    by_hand = quiet_fit(nn.LatentModel("count", nn.Poisson(), terms), table, standard_errors=False)
    assert growing_fit("two_stage").converged
    assert growing_fit("two_stage").nll == pytest.approx(by_hand.nll, abs=1e-3)
    with pytest.raises(st.InputError, match="no abundance for the 'year'"):
        growing_fit("two_stage").predict(GRID.assign(year=2004), terms=["density_dependence"])


def test_a_failed_first_stage_fails_the_second():
    model = with_response(plain_model(), TABLE, "two_stage", max_steps=1, **ON_GRID)
    with pytest.warns(st.ConvergenceWarning, match="The first stage.*did not converge"):
        assert not quiet_fit(model, TABLE, standard_errors=False).converged


def test_the_lagrange_series_follows_the_log_index():
    fit = growing_fit("lagrange")
    index = st.abundance_index(fit, GRID, area="area")["estimate"]
    assert fit.converged
    np.testing.assert_allclose(fit.model["density_dependence"].log_index.value.detach(), np.log(index), atol=0.05)


def test_a_lagrange_series_that_leaves_the_index_is_a_failure():
    model = with_response(plain_model(), TABLE, "lagrange", sd=30, **ON_GRID)
    with pytest.warns(st.ConvergenceWarning, match="The Lagrange approximation failed"):
        assert not quiet_fit(model, TABLE, standard_errors=False, max_steps=15).converged


def test_rows_are_predicted_alike_in_any_order_and_company():
    fit = growing_fit("temporal_effect")
    rows = TABLE[TABLE["year"] != 2001].sample(20, random_state=0)
    pd.testing.assert_frame_equal(fit.predict(rows, se=True), fit.predict(se=True).loc[rows.index], rtol=1e-6)


@pytest.mark.parametrize("method", ["temporal_effect", "lagrange"])
def test_on_another_device(method):
    def results(device):
        options = {"max_steps": 0, "standard_errors": False, "progress": False, "device": device}
        with pytest.warns(st.ConvergenceWarning):
            fit = st.fit(growing_fit(method).model, TABLE, start={"spatial.sd": 2}, **options)
        with pytest.warns(st.ConvergenceWarning):
            predicted, projected = fit.predict(TABLE.head()), st.density_dependence.project(fit, GRID)
        return [fit.nll, *predicted["estimate"], *projected["estimate"]]

    expected = results("cpu")
    with StandIn() as stand_in:
        assert results(stand_in.device) == pytest.approx(expected, rel=1e-6)


def test_the_part_that_responds():
    def names(likelihood, **options):
        first, second = likelihood.predictors
        parts = {first: plain_terms("1"), second: plain_terms("1")}
        return [slot.name for slot in with_response(nn.LatentModel("catch", likelihood, parts), TABLE, **options).slots]

    assert "positive.density_dependence" in names(nn.DeltaGamma())
    assert "encounter.density_dependence" in names(nn.DeltaGamma(), part="encounter")
    assert "numbers.density_dependence" in names(nn.PoissonLinkGamma())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "twostage"}, "must be one of"),
        ({"method": "two_stage"}, "needs a `grid`"),
        ({"sd": 0.1}, "penalty of `lagrange`"),
        ({"method": "lagrange", "sd": 0}, "positive number"),
        ({"part": "positive"}, "two predictors"),
        ({"table": TABLE[TABLE["year"] < 2003]}, "at least 3"),
        ({"table": TABLE.assign(count=TABLE["count"] * (TABLE["year"] != 2002))}, "year 2002 has only zeros"),
        ({"model": DELTA, "table": TABLE.assign(catch=TABLE["catch"] + (TABLE["year"] == 2002))}, "2002 has no zeros"),
        ({"method": "lagrange", "grid": repeated(GRID, "year", YEARS[1:])}, "no rows for year 2001"),
        ({"model": plain_model().setup(TABLE)}, "not been set up"),
        ({"model": nn.LatentModel("count", nn.Poisson(), {"fixed": nn.Fixed("1")})}, "needs `time`"),
        ({"model": nn.LatentModel("count", nn.Poisson(), {"fixed": nn.Fixed("1")}, time="year")}, "Add a spatial"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(st.InputError, match=message):
        with_response(**{"model": plain_model(), "table": TABLE} | change)
