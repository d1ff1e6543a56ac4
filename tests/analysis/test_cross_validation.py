import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.analysis.folds import make_folds
from spatiotorch.training import fitting
from tests.analysis.dense import (
    count_fit,
    estimate,
    exact_fit,
    kriged,
    prior_covariance,
    species_fit,
    weighted_gaussian_fit,
)
from tests.surveys import quiet_fit, small_model, small_survey


def regression(formula="1 + depth", table=None, **options):
    model = nn.LatentModel("count", nn.Poisson(), {"fixed": nn.Fixed(formula)}, time="year")
    return quiet_fit(model, small_survey() if table is None else table, **options)


def test_weights_offsets_and_a_held_out_year_against_kriging():
    fit = weighted_gaussian_fit()
    scores = st.cross_validate(fit, "year", refit=False)
    y, weight, sd = fit.table["size"].to_numpy(), fit.table["weight"].to_numpy(), estimate(fit, "dispersion")
    mean, variance = np.empty((2, len(y)))
    for year in fit.table["year"].unique():
        held = fit.table["year"].to_numpy() == year
        train, noise = np.flatnonzero(~held & (weight > 0)), sd**2 / weight.clip(1e-9)
        mean[held], variance[held] = kriged(*prior_covariance(fit), y, noise, train, np.flatnonzero(held))
    density = stats.norm.logpdf(y, mean, np.sqrt(variance + sd**2))
    assert scores.rows.index.equals(fit.table.index)
    np.testing.assert_allclose(scores.rows["log_density"], density, atol=1e-8)
    np.testing.assert_allclose(scores.rows["plug_in"], stats.norm.logpdf(y, mean, sd), atol=1e-8)
    assert scores.log_density == pytest.approx(np.average(density, weights=weight))
    assert scores.rmse == pytest.approx(np.average((y - mean) ** 2, weights=weight) ** 0.5)
    assert scores.by_fold["fold"].tolist() == [2001, 2002, 2004]


def test_a_refitted_fold_is_a_fit_from_scratch_to_its_rows():
    fit = count_fit()
    scores = st.cross_validate(fit, 2, seed=3)
    held = (scores.rows["fold"] == 1).to_numpy()
    predicted = quiet_fit(small_model(), fit.table[~held]).predict(fit.table[held])["estimate"]
    np.testing.assert_allclose(scores.rows["estimate"][held], predicted, rtol=2e-3)
    plug_in = stats.poisson.logpmf(fit.table["count"], scores.rows["estimate"])
    assert scores.overall.loc[0, ["plug_in", "plug_in_se"]].tolist() == pytest.approx(
        [plug_in.mean(), stats.sem(plug_in)]
    )
    assert scores.complete


def test_exact_observations_are_forecast_by_their_latent_values():
    fit = exact_fit()
    rows = st.cross_validate(fit, 3, ahead=2, refit=False).rows
    mean, rho, sd = (estimate(fit, name) for name in ("fixed.Intercept", "series.rho", "series.sd"))
    y, step = fit.table["size"].to_numpy(), fit.table["step"].to_numpy()
    decay = rho ** (step[-3:] - step[-5:-2])
    expected = stats.norm.logpdf(y[-3:], mean + decay * (y[-5:-2] - mean), sd * np.sqrt(1 - decay**2))
    np.testing.assert_allclose(rows["log_density"], expected, atol=1e-8)
    assert rows["plug_in"].isna().all()
    assert st.cross_validate(fit, 2).complete


def test_species_keep_their_families_and_trials():
    fit = species_fit()
    scores = st.cross_validate(fit, 3, block=1, refit=False)
    hake = scores.rows[scores.rows["species"] == "$hake$"]
    np.testing.assert_allclose(hake["plug_in"], stats.binom.logpmf(hake["observed"], 30, hake["estimate"] / 30))
    assert scores.by_species.set_index("species").loc["$hake$", "log_density"] == pytest.approx(
        hake["log_density"].mean()
    )


@pytest.mark.parametrize("options", [{}, {"group": "vessel"}, {"group": ["vessel", "year"]}, {"block": 1.5}])
def test_random_folds_part_the_rows_and_keep_groups_whole(options):
    fit = count_fit()
    table, folds = fit.table, make_folds(fit.model, fit.table, 3, **options)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(len(table)))
    units = table[np.atleast_1d(options["group"])] if "group" in options else table[["x", "y"]]
    units = (units - units.min()) // 1.5 if "block" in options else units
    for fold in folds:
        assert len(fold.train) + len(fold.test) == len(table)
        assert units.iloc[fold.train].merge(units.iloc[fold.test]).empty
    tests = [make_folds(fit.model, table, 3, seed=seed, **options)[0].test.tolist() for seed in range(4)]
    assert tests[0] == folds[0].test.tolist()
    assert any(other != tests[0] for other in tests)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("formula", ["1 + C(year)", "0 + C(year) + depth"])
def test_a_held_out_fixed_level_is_refused_before_any_fitting(formula, reml, monkeypatch):
    fit = regression(formula, reml=reml)
    monkeypatch.setattr(fitting, "fit", None)
    for options in ({"folds": "year"}, {"folds": 1, "ahead": 1}):
        with pytest.raises(st.InputError, match=r"cannot be predicted: 80 rows .* C\(year\)"):
            st.cross_validate(fit, **options)


def test_raw_years_are_not_mistaken_for_a_missing_level():
    table = small_survey(years=range(2001, 2009))
    assert st.cross_validate(regression("1 + year + I(year^2)", table), 2, ahead=1, refit=False).complete


def test_folds_that_fail_or_stop_early_are_reported_and_left_out(monkeypatch):
    fit, real = regression(), fitting.fit

    def unreliable(model, table, **options):
        if 2001 not in table["year"].to_numpy():
            raise st.NumericalError("No mode.")
        stuck = {} if 2002 in table["year"].to_numpy() else {"max_steps": 0, "start": {"fixed.depth": 3}}
        return real(model, table, **options, **stuck)

    monkeypatch.setattr(fitting, "fit", unreliable)
    with pytest.warns(st.ConvergenceWarning, match="2 of 3 folds failed.*No mode"):
        scores = st.cross_validate(fit, "year")
    assert scores.by_fold["converged"].tolist() == [False, False, True]
    assert not scores.complete
    assert scores.log_density == pytest.approx(scores.rows.query("fold == 2004")["log_density"].mean())
    assert "160 of 240 rows" in repr(scores)


def test_a_level_left_with_only_zeros_is_announced():
    table = small_survey()
    table.loc[(table["year"] == 2001) & (table.index >= 120), "count"] = 0
    with pytest.warns(st.SpatiotorchWarning, match="Fold 0: Without this fold, year 2001 has only zeros"):
        st.cross_validate(regression("0 + C(year)", table), table.index // 120)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 2.5}, "whole number"),
        ({"folds": "nowhere"}, "nowhere"),
        ({"folds": [1, 2]}, "has 2 values, but the table has 240 rows"),
        ({"folds": pd.Series(np.arange(240) % 2, index=np.arange(240)[::-1])}, "whose index differs"),
        ({"folds": [1] * 240}, "at least two folds"),
        ({"folds": 5, "group": "vessel"}, "only 4 groups"),
        ({"folds": "year", "block": 1}, "number of folds"),
        ({"group": "vessel", "ahead": 1}, "one of them"),
        ({"block": 0}, "positive distance"),
        ({"block": 100}, "only 1 blocks"),
        ({"folds": 3, "ahead": 1}, "at least 4 sampled times"),
    ],
)
def test_bad_folds(options, message):
    with pytest.raises(st.InputError, match=message):
        st.cross_validate(count_fit(), **options)
