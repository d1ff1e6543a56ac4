"""Each structure of the recipe against the marginal likelihood of a dense Gaussian model."""

import copy
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError
from scipy import stats

import spatiotorch as st
from spatiotorch.analysis.time_varying import time_varying_coefficients
from spatiotorch.models.distribution.recipe import Distribution
from spatiotorch.nn.naming import Names
from spatiotorch.nn.priors import prior_from
from tests.models.recipes import built, field_covariance, nll_at, normal_nll, restricted_nll, same
from tests.stand_in import StandIn
from tests.surveys import quiet_fit, small_grid, small_survey

TABLE = small_survey(rows=90)
Y, DEPTH, YEAR = (TABLE[name].to_numpy() for name in ("size", "depth", "year"))
LINE = {"fixed.Intercept": 0.7, "fixed.depth": 0.3, "dispersion": 0.4}
RESIDUAL, NOISE = Y - 0.7 - 0.3 * DEPTH, 0.4**2 * np.eye(len(Y))
DESIGN = np.column_stack([np.ones(len(Y)), DEPTH])
STEPS = YEAR - 2000
IN_TIME = {
    "iid": same(YEAR),
    "ar1": (-0.6) ** np.abs(np.subtract.outer(YEAR, YEAR)),
    "random_walk": np.minimum.outer(STEPS, STEPS),
}


def close(value):
    return pytest.approx(value, abs=1e-8, rel=0)


@pytest.mark.parametrize("process", IN_TIME)
def test_fields_with_separate_ranges_and_future_times(process):
    settings = {"spatiotemporal": process, "share_range": False, "extra_times": [2005, 2006]}
    model = built(TABLE, "size ~ depth", spatially_varying={"deep": "depth"}, **settings)
    values = {"spatial.range": 3, "spatiotemporal.range": 1.5, "spatial.sd": 0.8, "spatiotemporal.sd": 0.5}
    values |= {"deep.sd": 0.2} | ({"rho": -0.6} if process == "ar1" else {})
    covariance = field_covariance(TABLE, 3) * (0.8**2 + 0.2**2 * np.outer(DEPTH, DEPTH))
    covariance += 0.5**2 * field_covariance(TABLE, 1.5) * IN_TIME[process] + NOISE
    assert nll_at(model, TABLE, LINE | values) == close(normal_nll(RESIDUAL, covariance))


@pytest.mark.parametrize("process", IN_TIME)
def test_time_varying_coefficients_vary_about_fixed_effects_that_the_formula_lacks(process):
    model = built(TABLE, "size ~ 0", spatial=False, time_varying=[1, "depth"], time_varying_process=process)
    values = {"time_varying(1).sd": 0.5, "time_varying(depth).sd": 0.2}
    values |= {f"time_varying({name}).rho": -0.6 for name in (1, "depth") if process == "ar1"}
    covariance = IN_TIME[process] * (0.5**2 + 0.2**2 * np.outer(DEPTH, DEPTH)) + NOISE
    assert nll_at(model, TABLE, LINE | values) == close(normal_nll(RESIDUAL, covariance))


def test_under_reml_a_random_walk_has_a_free_first_value():
    model = built(TABLE, "size ~ depth", spatial=False, time_varying=["depth"])
    covariance = 0.2**2 * (IN_TIME["random_walk"] - 1) * np.outer(DEPTH, DEPTH) + NOISE
    found = nll_at(model, TABLE, {"time_varying(depth).sd": 0.2, "dispersion": 0.4}, reml=True)
    assert found == close(restricted_nll(Y, DESIGN, covariance))


@pytest.mark.parametrize("formula", ["poly(depth, 2)", "s(depth, k = 4)", "0 + vessel + vessel:depth"])
def test_no_fixed_effect_is_added_where_the_formula_spans_it(formula):
    with_it, without = (built(TABLE, f"size ~ {formula}", time_varying=names) for names in (["1", "depth"], []))
    assert with_it["fixed"].formula.text == without["fixed"].formula.text


@pytest.mark.parametrize("reml", [False, True])
def test_the_table_of_time_varying_coefficients_is_the_kriging_predictor(reml):
    model = built(TABLE, "size ~ 1", spatial=False, time_varying=["depth"], extra_times=[2005])
    fit = quiet_fit(model, TABLE, reml=reml, fixed={"time_varying(depth).sd": 0.2, "dispersion": 0.4})
    steps = np.arange(1, 6)
    design = np.column_stack([DESIGN, DEPTH[:, None] * (STEPS[:, None] == steps)])
    precision = design.T @ design / 0.4**2
    precision[2:, 2:] += np.linalg.inv(0.2**2 * np.minimum.outer(steps, steps))
    total = np.column_stack([np.zeros(5), np.ones(5), np.eye(5)])
    found = time_varying_coefficients(fit)
    assert found["time"].tolist() == [2001, 2002, 2003, 2004, 2005]
    assert not found["note"].any()
    np.testing.assert_allclose(found["estimate"], total @ np.linalg.solve(precision, design.T @ Y) / 0.4**2, atol=1e-6)
    np.testing.assert_allclose(found["se"] ** 2, np.diag(total @ np.linalg.solve(precision, total.T)), rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        ("depth", {"random_intercepts": ["vessel"], "random_slopes": {"vessel": ["depth"]}}),
        ("(1 | factor(vessel)) + depth + (0 + depth | vessel)", {}),
    ],
)
def test_independent_intercepts_and_slopes(formula, settings):
    model = built(TABLE, f"size ~ {formula}", spatial=False, **settings)
    values = {"intercept(vessel).sd": 0.5, "slope(depth | vessel).sd": 0.2}
    covariance = same(TABLE["vessel"]) * (0.5**2 + 0.2**2 * np.outer(DEPTH, DEPTH)) + NOISE
    assert nll_at(model, TABLE, LINE | values) == close(normal_nll(RESIDUAL, covariance))


@pytest.mark.parametrize(("bar", "correlation"), [("|", -0.7), ("||", 0)])
def test_an_intercept_and_slope_of_one_group(bar, correlation):
    model = built(TABLE, f"size ~ depth + (1 + depth {bar} vessel)", spatial=False, time=None)
    values = {"random(vessel).sd": [0.5, 0.2]} | ({"correlation": correlation} if correlation else {})
    among = np.array([[1, correlation], [correlation, 1]]) * np.outer([0.5, 0.2], [0.5, 0.2])
    covariance = same(TABLE["vessel"]) * (DESIGN @ among @ DESIGN.T) + NOISE
    assert nll_at(model, TABLE, LINE | values) == close(normal_nll(RESIDUAL, covariance))
    assert model.time is None


def test_three_correlated_coefficients():
    model = built(TABLE, "size ~ depth + (depth + effort | vessel)", spatial=False)
    values = {"random(vessel).sd": [0.5, 0.2, 0.3], "partial_correlation": [0.6, -0.3, 0.5]}
    last = 0.6 * -0.3 + 0.5 * math.sqrt((1 - 0.6**2) * (1 - 0.3**2))
    design = np.column_stack([DESIGN, TABLE["effort"]]) * [0.5, 0.2, 0.3]
    among = np.array([[1, 0.6, -0.3], [0.6, 1, last], [-0.3, last, 1]])
    covariance = same(TABLE["vessel"]) * (design @ among @ design.T) + NOISE
    assert nll_at(model, TABLE, LINE | values) == close(normal_nll(RESIDUAL, covariance))
    derived = model["random(vessel)"].precision.outer.derived()["correlation"]
    assert derived.value.tolist() == pytest.approx([0.6, -0.3, last])


def test_a_weight_of_two_counts_a_row_twice():
    table = TABLE.assign(copies=np.resize([1, 2, 0, 3], len(TABLE)))
    values = {"fixed.Intercept": 0.7, "fixed.depth": 0.3, "range": 2, "spatial.sd": 0.8}
    repeated = table.loc[table.index.repeat(table["copies"])]
    expected = nll_at(built(repeated, "count ~ depth", "poisson"), repeated, values)
    assert nll_at(built(table, "count ~ depth", "poisson", weights="copies"), table, values) == close(expected)


def test_binomial_trials_are_as_many_single_trials():
    table = TABLE.assign(hooks=TABLE["count"] + np.resize([1, 2, 3], len(TABLE)))
    single = table.loc[table.index.repeat(table["hooks"])]
    single = single.assign(count=(single.groupby(level=0).cumcount() < single["count"]).to_numpy(dtype=float))
    values = {"fixed.Intercept": 0.1, "fixed.depth": 0.3, "range": 2, "spatial.sd": 0.8}
    orders = sum(math.log(math.comb(n, k)) for n, k in zip(table["hooks"], table["count"], strict=True))
    found = nll_at(built(table, "count ~ depth", {"name": "binomial", "trials": "hooks"}), table, values)
    assert found == close(nll_at(built(single, "count ~ depth", "binomial"), single, values) - orders)


def test_the_parts_of_a_delta_model_are_two_models():
    table = TABLE.assign(seen=TABLE["catch"] > 0)
    first = {"fixed.Intercept": 1.5, "fixed.depth": 0.4, "range": 2, "spatial.sd": 0.8}
    second = {"fixed.Intercept": 0.9, "spatiotemporal.range": 3, "spatiotemporal.sd": 0.5, "rho": 0.4}
    own = {"spatial": False, "spatiotemporal": "ar1"}
    model = built(table, "catch ~ depth", "delta_gamma", offset="log(effort)", parts={"positive": own | {"formula": 1}})
    values = {f"encounter.{name}": value for name, value in first.items() if name != "range"}
    values |= {f"positive.{name}": value for name, value in second.items() if name != "rho"}
    values |= {"encounter.spatial.range": 2, "rho": 0.4, "dispersion": 2}
    seen = table[table["seen"]]
    expected = nll_at(built(table, "seen ~ depth", "binomial"), table, first)
    expected += nll_at(built(seen, "catch ~ 1", "gamma", offset="log(effort)", **own), seen, second | {"dispersion": 2})
    assert nll_at(model, table, values) == close(expected)


def test_the_penalised_complexity_prior():
    entries = {
        "range": {"pc_range": {"below": 1, "probability": 0.05}},
        "spatial.sd": {"pc_sd": {"above": 0.5, "probability": 0.1}},
    }
    fit = quiet_fit(built(TABLE, "size ~ depth"), TABLE, priors={k: prior_from(v) for k, v in entries.items()})
    reach, sd = fit.parameters.loc[["spatial.range", "spatial.sd"], "estimate"]
    density = stats.expon.pdf(1 / reach, scale=-1 / math.log(0.05)) * stats.expon.pdf(sd, scale=-0.5 / math.log(0.1))
    assert fit.nll - fit.objective == close(math.log(density * sd / reach))


def test_extra_times_join_the_index():
    model = built(TABLE, "count ~ depth", "poisson", spatiotemporal="random_walk", extra_times=[2006])
    fit = quiet_fit(model, TABLE, fixed={"range": 2, "spatial.sd": 0.5, "spatiotemporal.sd": 0.3})
    index = st.abundance_index(fit, small_grid(), area="area").set_index("time")
    assert index.index[index["note"] == "not sampled"].tolist() == [2003, 2005, 2006]
    assert index["estimate"][2006] == pytest.approx(index["estimate"][2004])
    assert index["log_se"][2006] > index["log_se"][2005] > index["log_se"][2004]


def everything(table):
    formula = "count ~ s(depth, k = 5) + (1 + effort | vessel)"
    return built(table, formula, "poisson", time_varying=["depth"], spatially_varying={"trend": "center(year)"})


def test_the_names_of_the_parameters():
    names = {named.name for named in Names(everything(TABLE).setup(TABLE)).parameters}
    terms = ["s(depth)", "random(vessel)", "spatial", "trend", "time_varying(depth)"]
    assert names == {"fixed.coefficients", "range", "random(vessel).correlation", *(f"{term}.sd" for term in terms)}


def test_every_term_survives_copying_rebuilding_new_levels_and_another_device():
    held = {"range": 2, "random(vessel).sd": [0.3, 0.2], "correlation": 0.4, "spatial.sd": 0.7, "s(depth).sd": 0.2}
    held |= {"trend.sd": 0.1, "time_varying(depth).sd": 0.1}
    fit = quiet_fit(everything(TABLE), TABLE, fixed=held)
    rebuilt = everything(TABLE).setup(TABLE)
    rebuilt.load_state_dict(fit.model.state_dict())
    for model in (rebuilt, copy.deepcopy(fit.model), pickle.loads(pickle.dumps(fit.model))):
        assert st.Laplace(model, TABLE)().item() == close(fit.nll)
    rows = TABLE.iloc[:6].assign(vessel=["Anne", "new"] * 3, year=[2001, 2002, 2006] * 2)
    expected = fit.predict(rows, se=True)
    pd.testing.assert_frame_equal(fit.predict(rows.iloc[::-2], se=True), expected.iloc[::-2], rtol=1e-5)
    with StandIn() as stand_in:
        moved = st.fit(fit.model, TABLE, device=stand_in.device, progress=False)
        pd.testing.assert_frame_equal(moved.predict(rows, se=True), expected, rtol=1e-4)
        summary = st.local_trends.summarise_trends(moved, small_grid().assign(effort=1, vessel="Anne"), max_clusters=2)
        assert np.isfinite(summary.centres["se"]).all()
        assert time_varying_coefficients(moved)["note"].str.contains("departure only").all()


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("depth", {}, "needs a response"),
        ("size ~ 0 + C(year)", {"time_varying": ["1"]}, "nothing to vary"),
        ("size ~ C(year):depth", {"time_varying": ["depth"]}, "nothing to vary"),
        ("size ~ 0 + C(year)", {"spatiotemporal": "ar1", "extra_times": [2005]}, "no coefficient for the `extra_t"),
        ("size ~ (1 | vessel)", {"random_intercepts": ["vessel"]}, "two terms called 'intercept"),
        ("size ~ 1", {"spatially_varying": {"spatial": "depth"}}, "two terms called 'spatial'"),
        ("size ~ 1", {"parts": {"positive": {}}}, "two predictors"),
        ("catch ~ 1", {"family": "delta_gamma", "parts": {"weight": {}}}, "encounter and positive"),
        ("catch ~ 1", {"family": "delta_gamma", "parts": {"positive": {"formula": "size ~ 1"}}}, "Both parts model"),
    ],
)
def test_models_that_cannot_be_built(formula, settings, message):
    with pytest.raises(st.InputError, match=message):
        built(TABLE, formula, **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"spatial": True}, "need a `mesh`"),
        ({"parts": {"positive": {"spatial": True}}}, "need a `mesh`"),
        ({"time_varying": ["depth"]}, "need `time`"),
        ({"time": "year", "extra_times": [2030]}, "`extra_times` needs"),
        ({"local_trends": {}}, "needs a trend field"),
        ({"parts": {"positive": {"family": "gamma"}}}, "Extra inputs"),
    ],
)
def test_settings_that_do_not_go_together(settings, message):
    with pytest.raises(ValidationError, match=message):
        Distribution(formula="catch ~ 1", family="delta_gamma", **{"spatial": False} | settings)
