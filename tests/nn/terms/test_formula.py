"""Smooths and random effects in formulas, against mgcv 1.8-41 and nlme 3.1-162 and against closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as some
from scipy.interpolate import make_smoothing_spline

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.domains import splines
from tests.models.recipes import nll_at, restricted_nll
from tests.surveys import quiet_fit


def curves(rows=300):
    rng = np.random.default_rng(3)
    limits = {"depth": (20, 400), "heat": (4, 12), "day": (0, 365), "x": (0, 4), "y": (0, 3), "effort": (0.5, 2)}
    t = pd.DataFrame({name: rng.uniform(*ends, rows) for name, ends in limits.items()})
    t["region"], t["vessel"] = rng.choice(["north", "south"], rows), rng.integers(0, 12, rows)
    mean = np.sin(t.depth / 60) * np.where(t.region == "north", 1.5, 0.6) * t.effort + np.cos(t.day / 58) / 2
    mean += np.sin(2 * t.x) * np.cos(t.y) + np.sin(t.depth / 100) * np.sin(t.heat / 2)
    for factor in (0.5 + 0.3 * t.x, 0.3 * t.y, 0.4):
        mean += rng.normal(size=12)[t.vessel] * factor
    return t.assign(size=mean + rng.normal(0, 0.3, rows))


TABLE = curves()


def model_of(formula, table=TABLE):
    return nn.LatentModel("size", nn.Gaussian(), nn.formula_terms(formula, table))


# predict(gam(size ~ FORMULA, method = "REML")) at the first three rows, the third moved past the data to depth 500.
@pytest.mark.parametrize(
    ("formula", "expected", "tolerance"),
    [
        ("s(depth)", [0.79443691, 0.64887657, 1.33607204], 1e-6),
        ("s(depth, k = 6, bs = 'cr')", [0.75162565, 0.67254975, 1.36607842], 1e-6),
        ("s(day, bs = 'cc', k = 8)", [-0.47684978, -0.39047156, -0.27925009], 1e-6),
        ("region + s(depth, by = region)", [1.1189071, 1.2927065, 2.7731219], 1e-6),
        ("s(depth, by = effort)", [1.01218666, 0.86050968, 1.54402620], 1e-6),
        ("s(depth) + s(x, y)", [1.2743134, 1.2218774, 2.4711464], 1e-4),
    ],
)
def test_smooths_predict_as_mgcv_does(formula, expected, tolerance):
    rows = TABLE.iloc[:3].assign(depth=[*TABLE["depth"][:2], 500])
    fit = quiet_fit(model_of(formula), TABLE, reml=True)
    np.testing.assert_allclose(fit.predict(rows)["link"], expected, atol=tolerance, rtol=0)


def test_correlated_slopes_are_those_of_nlme():
    fit = quiet_fit(model_of("x + (1 + x | vessel)"), TABLE)
    assert fit.nll == pytest.approx(533.8891814, abs=1e-6)
    found = fit.parameters["estimate"].filter(like="random(vessel)")
    np.testing.assert_allclose(found, [0.7399705, 0.2545751, 0.622], atol=5e-4)


def test_a_full_basis_is_the_cubic_smoothing_spline():
    table = TABLE.iloc[:25].sort_values("x")
    x, y = table["x"].to_numpy(), table["size"].to_numpy()
    fit = quiet_fit(model_of("s(x, k = 25)", table), table, reml=True, fixed={"s(x).sd": 0.8, "dispersion": 0.5})
    # Every function of the basis has the same roughness, which sets the weight of the penalty.
    fine = np.linspace(x[0], x[-1], 4001)
    smoothest = fit.model["s(x)"].precision.project(pd.DataFrame({"x": fine})).toarray()[:, 0]
    roughness = np.sum(np.diff(smoothest, 2) ** 2) / (fine[1] - fine[0]) ** 3
    expected = make_smoothing_spline(x, y, lam=0.5**2 / 0.8**2 / roughness)(x)
    np.testing.assert_allclose(fit.predict()["link"], expected, atol=1e-5)


def test_a_tensor_product_has_the_products_of_its_margins_covariances():
    def margin(name, k):
        basis = model_of(f"s({name}, bs = 'cr', k = {k})").setup(TABLE)[f"s({name})"].precision.project(TABLE).toarray()
        values = TABLE[name].to_numpy()
        line = np.column_stack([np.ones(len(values)), (values - values.mean()) / values.std()])
        raw = splines.cubic(values[:, None], k)(values[:, None])
        assert np.linalg.matrix_rank(np.hstack([line, raw, basis]), 1e-8) == k
        return line, raw @ raw.T

    (first, rough_first), (second, rough_second) = margin("depth", 6), margin("heat", 4)
    design = np.column_stack([first, second[:, 1], first[:, 1] * second[:, 1]])
    outside = np.eye(len(TABLE)) - design @ np.linalg.pinv(design)
    blocks = [rough_first * (second @ second.T), (first @ first.T) * rough_second, rough_first * rough_second]
    covariance = np.eye(len(TABLE))
    for sd, block in zip([0.5, 0.2, 0.3], blocks, strict=True):
        covariance += sd**2 * block / np.diag(outside @ block).mean()
    spreads = TABLE[["depth", "heat"]].std(ddof=0).to_numpy()
    expected = restricted_nll(TABLE["size"].to_numpy(), design * [1, *spreads, spreads.prod()], covariance)
    values = {"t2(depth, heat).sd": [0.5, 0.2, 0.3], "dispersion": 1}
    assert nll_at(model_of("t2(depth, heat, k = c(6, 4))"), TABLE, values, reml=True) == pytest.approx(
        expected, abs=1e-7
    )


@given(
    smooth=some.sampled_from(["s(a)", "s(a, bs='cr', k=5)", "s(a, bs='cc')", "s(a, b, k=8)", "t2(a, b, k=4)"]),
    scale=some.sampled_from([1e-6, 0.3, 1e5]),
    shift=some.integers(-1000, 1000),
    seed=some.integers(0, 100),
)
def test_a_smooth_ignores_units_origin_and_the_order_of_rows(smooth, scale, shift, seed):
    table = pd.DataFrame(np.random.default_rng(seed).normal(size=(60, 2)), columns=["a", "b"])

    def covariance(learnt_from, rows):
        precision = list(nn.formula_terms(smooth, learnt_from).values())[1].precision
        precision.setup(learnt_from)
        basis = precision.project(rows).toarray()
        return basis @ basis.T

    moved, expected = scale * (table + shift), covariance(table, table)
    np.testing.assert_allclose(covariance(moved.iloc[::-1], moved), expected, atol=1e-6)
    np.testing.assert_allclose(expected.sum(0), 0, atol=1e-8)
    assert np.diag(expected).mean() == pytest.approx(3 if smooth.startswith("t2") else 1)


def test_past_the_data_a_smooth_is_a_straight_line_and_a_cycle_repeats():
    model = model_of("s(depth) + s(day, bs = 'cc', lower_bound = 0, upper_bound = 365)").setup(TABLE)
    beyond = model["s(depth)"].precision.project(pd.DataFrame({"depth": TABLE["depth"].max() + np.arange(4) * 100}))
    np.testing.assert_allclose(np.diff(beyond.toarray(), 2, axis=0), 0, atol=1e-10)
    days = model["s(day)"].precision.project(pd.DataFrame({"day": [0, 100, 365, 465]})).toarray()
    np.testing.assert_allclose(days[:2], days[2:], atol=1e-10)


def test_a_basis_on_a_sample_of_the_points_spans_the_same_smooth_curves(monkeypatch):
    points = TABLE[["depth"]].to_numpy()
    whole = splines.thin_plate(points, 10)(points)[:, 0]
    monkeypatch.setattr(splines, "MAX_KNOTS", 100)
    sampled = np.column_stack([np.ones(len(points)), points, splines.thin_plate(points, 10)(points)])
    assert np.linalg.lstsq(sampled, whole)[1].item() < 1e-3 * np.sum(whole**2)


@pytest.mark.parametrize(
    ("formula", "fixed", "others"),
    [
        ("1 + poly(x, 2)", ["Intercept", "poly(x, 2)[1]", "poly(x, 2)[2]"], []),
        ("s(log(depth + 1)) - 1", ["center(log(depth + 1))"], ["s(log(depth + 1))"]),
        ("-1 + (1 | vessel)", [], ["intercept(vessel)"]),
        ("(x + y) + (0 + I(x^2) | vessel)", ["Intercept", "x", "y"], ["slope(I(x^2) | vessel)"]),
        ("I(x > 1 | y > 1) + (0 + region | vessel)", ["Intercept", "I(x > 1 | y > 1)"], ["random(vessel)"]),
        ("0 + s(x, by = y - 1)", ["I(y - 1)", "I(y - 1):center(x)"], ["s(x):I(y - 1)"]),
    ],
)
def test_which_terms_a_formula_makes(formula, fixed, others):
    model = model_of(formula).setup(TABLE)
    assert model["fixed"].formula.names == fixed
    assert [slot.name for slot in model.slots] == ["fixed", *others]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("size ~ s(x)", "only the right side"),
        ("s(x) +", "missing after"),
        ("s()", "one or two covariates"),
        ("s(x, 5)", "by name"),
        ("s(x, x)", "must differ"),
        ("s(x, m = 1)", "one or two covariates"),
        ("s(x, k = 4, k = 5)", "twice"),
        ("s(x, k = 4.5)", "whole number"),
        ("s(x, k = 2)", "at least 3"),
        ("s(x, k = c(4, 5))", "at least 3"),
        ("s(x, k = y)", "must be a number"),
        ("s(vessel, k = 13)", "only 12 distinct values"),
        ("s(x, bs = 're')", "cannot use the basis"),
        ("s(x, y, depth)", "cannot use the basis"),
        ("s(x, lower_bound = 0)", "only a cyclic"),
        ("s(day, bs = 'cc', upper_bound = 300)", "outside that in"),
        ("s(ifelse(x > 3.98, 1e12, x))", "stray value"),
        ("s(region)", "region"),
        ("te(x, y)", "Write t2"),
        ("region * s(x)", "stands alone"),
        ("x - s(y)", "stands alone"),
        ("s(x) + s(x, k = 5)", "two terms called"),
        ("(1 | vessel / region)", "one column after the bar"),
        ("(0 | vessel)", "has no terms"),
    ],
)
def test_formulas_that_are_refused(formula, message):
    with pytest.raises(st.InputError, match=message):
        model_of(formula).setup(TABLE)


@pytest.mark.parametrize("effect", ["0 + `x-y`", "`x-y` - 1"])
def test_a_slope_on_a_column_whose_name_reads_as_arithmetic(effect):
    table = TABLE.assign(**{"x-y": TABLE["effort"]})
    slope = model_of(f"1 + ({effect} | vessel)", table).setup(table)["slope(`x-y` | vessel)"]
    np.testing.assert_allclose(slope.design(table).matrix.toarray().sum(1), TABLE["effort"])
