import numpy as np
import pytest
from scipy import stats

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.analysis.comparison import conditional_aic
from tests.analysis.dense import count_fit, dense_parts, estimate, exact_fit, weighted_gaussian_fit
from tests.crowding import growing_fit
from tests.surveys import quiet_fit, small_survey


def regression(formula="1 + depth", response="size", family=nn.Gaussian, rows=slice(None), weights=None, **options):
    model = nn.LatentModel(response, family(), {"fixed": nn.Fixed(formula)}, weights=weights)
    return quiet_fit(model, small_survey().iloc[rows], **options)


@pytest.mark.parametrize("make", [count_fit, weighted_gaussian_fit])
def test_conditional_aic_against_dense_algebra(make):
    fit = make()
    design, precision, _ = dense_parts(fit)
    mean = fit.predict()["estimate"].to_numpy()
    if make is count_fit:
        curvature, log_likelihood = mean, stats.poisson.logpmf(fit.table["count"], mean).sum()
    else:
        sd, weight = estimate(fit, "dispersion"), fit.table["weight"].to_numpy()
        curvature, log_likelihood = weight / sd**2, weight @ stats.norm.logpdf(fit.table["size"], mean, sd)
    edf = len(precision) - np.trace(np.linalg.solve(precision + (design.T * curvature) @ design, precision))
    assert conditional_aic(fit) == pytest.approx((2 * (fit.n_parameters + edf - log_likelihood), edf), abs=1e-7)


def test_reml_counts_each_coefficient_once():
    fit = regression(reml=True)
    log_likelihood = stats.norm.logpdf(fit.table["size"], fit.predict()["estimate"], estimate(fit, "dispersion")).sum()
    assert conditional_aic(fit) == pytest.approx((6 - 2 * log_likelihood, 2))


def test_the_table_ranks_and_weighs():
    fits = {
        "flat": regression("1"),
        "depth": regression(),
        "more": regression("depth + effort", rows=slice(None, None, -1)),
    }
    table = st.compare(fits).set_index("model")
    assert table.index.tolist() == sorted(fits, key=lambda name: fits[name].aic)
    assert table["weight"].sum() == pytest.approx(1)
    assert table["weight"]["depth"] / table["weight"]["more"] == pytest.approx(
        np.exp((fits["more"].aic - fits["depth"].aic) / 2)
    )
    np.testing.assert_allclose(table["conditional_aic"], table["aic"])
    assert st.compare({"exact": exact_fit()})["conditional_aic"].isna().all()


def test_a_fit_that_did_not_converge_is_not_ranked():
    with pytest.warns(st.ConvergenceWarning):
        stuck = regression(max_steps=0)
    with pytest.warns(st.ConvergenceWarning, match="not ranked: 'stuck'"):
        table = st.compare({"stuck": stuck, "flat": regression("1")})
    assert table["model"].tolist() == ["flat", "stuck"]
    np.testing.assert_array_equal(table["weight"], [1, np.nan])


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"rows": slice(1, None)}, "240 and 239 rows"),
        ({"rows": slice(120)}, {"rows": slice(120, None)}, "values of their responses"),
        ({}, {"response": "2 * size"}, "'size' and '2 \\* size'"),
        ({}, {"weights": "effort"}, "different weights"),
        ({}, {"reml": True}, "one was fitted by REML"),
        ({"reml": True}, {"reml": True, "formula": "1"}, "fixed effects differ"),
        ({"reml": True}, {"reml": True, "formula": "1 + I(2 * depth)"}, "fixed effects differ"),
    ],
)
def test_what_cannot_be_compared(first, second, message):
    with pytest.raises(st.InputError, match=message):
        st.compare({"a": regression(**first), "b": regression(**second)})


def test_other_rows_with_the_same_presences_are_refused():
    present = small_survey()["present"].to_numpy()
    ones, zeros = np.flatnonzero(present), np.flatnonzero(present == 0)
    rows = [np.append(ones[i : i + 20], zeros[i : i + 20]) for i in (0, 20)]
    with pytest.raises(st.InputError, match="different rows"):
        st.compare({str(i): regression("depth", "present", nn.Binomial, own) for i, own in enumerate(rows)})


def test_reml_fits_with_the_same_effects_in_another_order_are_compared():
    fits = {
        "a": regression("depth + x", reml=True),
        "b": regression("x + depth", rows=slice(None, None, -1), reml=True),
    }
    np.testing.assert_allclose(st.compare(fits)["weight"], 0.5, atol=1e-5)


def test_held_out_differences_are_paired_and_need_the_same_folds():
    fits = {"fields": count_fit(), "none": regression(response="count", family=nn.Poisson)}
    scores = {name: st.cross_validate(fit, 2, refit=False) for name, fit in fits.items()}
    table = st.compare(fits, scores=scores).set_index("model")
    assert " ".join(table.reset_index()) == (
        "model n_parameters nll aic delta_aic weight edf conditional_aic delta_conditional_aic "
        "log_density log_density_se delta_log_density delta_log_density_se rmse converged"
    )
    gaps = scores["none"].rows["log_density"] - scores["fields"].rows["log_density"]
    assert table.loc["none", ["delta_log_density", "delta_log_density_se"]].tolist() == pytest.approx(
        [gaps.mean(), stats.sem(gaps)]
    )
    for other in (st.cross_validate(fits["none"], 2, refit=False, seed=1), st.leave_one_out(fits["none"])):
        with pytest.raises(st.InputError, match="different folds"):
            st.compare(fits, scores=scores | {"none": other})
    with pytest.warns(st.SpatiotorchWarning, match="probability and a density"):
        st.compare(fits | {"normal": regression(response="count")})


def test_the_mass_at_zero_is_no_density():
    def gap(unit):
        fits = {f.__name__: regression(response=f"catch * {unit}", family=f) for f in (nn.Tweedie, nn.Gaussian)}
        with pytest.warns(st.SpatiotorchWarning, match="probability and a density"):
            aic = st.compare(fits, conditional=False).set_index("model")["aic"]
        return aic["Gaussian"] - aic["Tweedie"]

    zeros = (small_survey()["catch"] == 0).sum()
    assert gap(10) - gap(1) == pytest.approx(2 * zeros * np.log(10), rel=1e-6)
    without_zeros = {f.__name__: regression(response="catch + 1", family=f) for f in (nn.Gamma, nn.Gaussian)}
    assert st.compare(without_zeros)["model"].tolist() == ["Gamma", "Gaussian"]


def test_an_unnormalised_penalty_is_compared_only_with_its_like():
    lagrange = growing_fit("lagrange")
    with pytest.raises(st.InputError, match="no normalising constant"):
        st.compare({"lagrange": lagrange, "two stages": growing_fit("two_stage")})
    assert st.compare({"a": lagrange, "b": lagrange}, conditional=False)["weight"].tolist() == [0.5, 0.5]
