import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.laplace.parameter_vector import ParameterVector
from tests.laplace.cases import MODELS
from tests.stand_in import StandIn
from tests.surveys import own_notes, quiet_fit, small_grid, small_mesh, small_model, small_survey

OPTIONS = {"gaussian_ar1": {}, "delta": {"fixed": {"encounter.spatial.range": 2}}, "reml_slope": {"reml": True}}


def regression(formula, likelihood=None, response="size", **terms):
    return nn.LatentModel(response, likelihood or nn.Gaussian(), {"fixed": nn.Fixed(formula), **terms})


def status(fit, name):
    return next(check for check in fit.checks if check.name == name)


@pytest.mark.parametrize("name", OPTIONS)
def test_the_optimum_and_its_covariance_match_central_differences(name):
    fit = quiet_fit(MODELS[name](), table := small_survey(3, rows=400), **OPTIONS[name])
    assert fit.converged
    laplace, vector = st.Laplace(fit.model, table), ParameterVector(fit.model)
    assert vector.gradient(laplace()).abs().max() < 1e-4
    free = [i for i, entry in enumerate(vector.names) if entry not in fit.record.no_se]
    columns = []
    with vector.restored() as theta:
        for step in 1e-4 * torch.eye(len(vector), dtype=torch.float64)[free]:
            vector.set(theta + step)
            above = vector.gradient(laplace())
            vector.set(theta - step)
            columns.append((above - vector.gradient(laplace()))[free] / 2e-4)
    root = fit.posterior.root[free]
    np.testing.assert_allclose(root.T @ torch.stack(columns) @ root, np.eye(len(free)), atol=3e-3)


@pytest.mark.parametrize("reml", [False, True])
def test_badly_scaled_regression_equals_least_squares(reml):
    table = small_survey(years=range(2000, 2012)).assign(metres=lambda t: 900 + 300 * t["depth"])
    fit = quiet_fit(regression("1 + year + metres + I(metres^2)"), table, reml=reml)
    design = np.column_stack([np.ones(len(table)), table["year"], table["metres"], table["metres"] ** 2])
    inverse = np.linalg.pinv(design / design.max(0)) / design.max(0)[:, None]
    coefficients = inverse @ table["size"]
    variance = np.square(table["size"] - design @ coefficients).sum() / (len(table) - 4 * reml)
    assert fit.converged
    assert fit.n_parameters == 5
    np.testing.assert_allclose(fit.parameters["estimate"], [*coefficients, np.sqrt(variance)], rtol=1e-5)
    np.testing.assert_allclose(fit.parameters["se"][:4], np.sqrt(variance * (inverse**2).sum(1)), rtol=1e-3)


def test_a_variance_of_zero_is_a_boundary_estimate():
    # Each pair of rows at a place has opposite errors, so places differ less than chance would have it.
    table = pd.concat([small_survey().assign(size=lambda t, s=s: s * t["size"]) for s in (1, -1)])
    fit = quiet_fit(regression("1", spatial=nn.Field(nn.Matern(small_mesh()))), table)
    plain = quiet_fit(regression("1"), table)
    assert fit.converged
    assert "Estimated as zero: spatial.sd" in status(fit, "boundary").message
    assert list(fit.parameters.loc[["spatial.sd", "spatial.range"], "note"]) == ["boundary", "no effect"]
    assert fit.parameters.loc[["spatial.sd", "spatial.range", "spatial.kappa"], "se"].isna().all()
    assert fit.aic == pytest.approx(plain.aic + 4, abs=1e-5)
    np.testing.assert_allclose(fit.parameters.loc[plain.parameters.index, "se"], plain.parameters["se"], rtol=1e-3)


def test_a_start_at_zero_variance_is_left():
    table = small_survey()
    fit = quiet_fit(small_model(), table, start={"spatiotemporal.sd": 0.0})
    assert fit.nll == pytest.approx(quiet_fit(small_model(), table).nll, abs=1e-6)


def test_a_flat_direction_is_named():
    table = small_survey(rows=80).assign(haul=range(80))
    with pytest.warns(st.ConvergenceWarning, match="haul.sd, dispersion"):
        fit = quiet_fit(regression("1 + depth", haul=nn.Field(nn.IID("haul"))), table)
    assert not fit.converged
    assert list(fit.parameters["note"]) == ["fit not converged"] * 2 + ["not identified"] * 2
    assert "NOT converge" in fit.summary()


def test_a_range_beyond_the_domain_fails_the_fit():
    table = small_survey().assign(size=lambda t: 50 + 0.1 * t["depth"])
    with pytest.warns(st.ConvergenceWarning, match="times the distance across the data"):
        fit = quiet_fit(regression("0", spatial=nn.Field(nn.Matern(small_mesh()))), table)
    assert status(fit, "plausibility").status == "failed"


def test_too_few_steps_fail_the_gradient_check():
    with pytest.warns(st.ConvergenceWarning, match="Allow more steps"):
        assert not quiet_fit(small_model(), small_survey(), max_steps=1).converged


def test_a_failed_trial_point_shortens_the_step():
    class Fragile(nn.Likelihood):
        def __init__(self):
            super().__init__()
            self.sd, self.failures = nn.Parameter(1.5, nn.constraints.Open()), 0

        def log_prob(self, y, eta):
            if self.sd.value < 0.7:
                self.failures += 1
                return eta * torch.nan
            return torch.distributions.Normal(eta, self.sd.value).log_prob(y)

    table = small_survey().assign(size=lambda t: 0.75 * stats.zscore(t["size"]))
    fit = quiet_fit(regression("1", Fragile()), table)
    assert fit.model.likelihood.failures > 0
    assert fit.parameters.loc["sd", "estimate"] == pytest.approx(0.75, rel=1e-6)


def test_parameters_are_fixed_and_given_priors_by_name():
    table = small_survey()
    fixed = {"dispersion": 0.8, "Intercept": 0.5}
    fit = quiet_fit(regression("1 + depth"), table, fixed=fixed, priors={"fixed.depth": nn.priors.Normal(1.0, 0.05)})

    def cost(slope):
        errors = table["size"] - 0.5 - slope * table["depth"]
        return -stats.norm(0, 0.8).logpdf(errors).sum() - stats.norm(1, 0.05).logpdf(slope)

    best = optimize.minimize_scalar(cost)
    assert fit.n_parameters == 1
    assert fit.objective == pytest.approx(best.fun, abs=1e-8)
    np.testing.assert_allclose(fit.parameters["estimate"], [0.5, best.x, 0.8], rtol=1e-6)
    assert list(fit.parameters["note"]) == ["fixed", "", "fixed"]


def test_a_model_with_nothing_to_estimate_is_evaluated():
    table = small_survey()
    fit = quiet_fit(regression("1"), table, fixed={"dispersion": 0.8, "Intercept": 0.5})
    assert fit.nll == pytest.approx(-stats.norm(0.5, 0.8).logpdf(table["size"]).sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"rnage": 1}}, "Did you mean 'range'"),
        ({"fixed": {"sd": 1}}, "could be spatial.sd or spatiotemporal.sd"),
        ({"start": {"range": -1}}, "Cannot set 'range'"),
        ({"fixed": {"depth": 1}, "reml": True}, "Under REML"),
        ({"device": "mps"}, "no float64"),
    ],
)
def test_bad_settings_are_explained(options, message):
    with pytest.raises(st.InputError, match=message):
        st.fit(small_model(), small_survey(), progress=False, **options)


def test_the_model_given_is_left_as_it_was_and_a_fitted_one_starts_warm():
    model, table = small_model(), small_survey()
    fit = quiet_fit(model, table)
    again = quiet_fit(fit.model, table, standard_errors=False)
    assert not model.is_set_up
    assert again.nll == pytest.approx(fit.nll, abs=1e-7)
    assert again.record.evaluations <= 2
    with pytest.raises(st.InputError, match="no standard errors"):
        again.predict(se=True)


@pytest.mark.parametrize("formula", ["0 + C(year)", "1 + C(year)"])
def test_a_year_of_only_zeros_is_found_and_flagged(formula):
    table = small_survey().assign(count=lambda t: t["count"] * (t["year"] != 2001))
    with pytest.warns(st.SpatiotorchWarning, match="year 2001 has only zeros"):
        fit = quiet_fit(small_model(formula=formula), table)
    without = quiet_fit(small_model(formula=formula), table[table["year"] != 2001])
    index, expected = (st.abundance_index(each, small_grid(), area="area") for each in (fit, without))
    assert fit.converged
    assert own_notes(index) == ["only zeros", "", ""]
    assert index["estimate"][0] < 1e-4
    assert np.isnan(index["log_se"][0])
    columns = ["bias_corrected", "log_se"]
    np.testing.assert_allclose(index[columns][1:], expected[columns], rtol=2e-3)
    with pytest.raises(st.InputError, match="REML cannot"):
        quiet_fit(small_model(formula=formula), table, reml=True)


def test_a_response_of_only_zeros_is_refused():
    with pytest.raises(st.InputError, match="has only zeros"):
        quiet_fit(small_model(), small_survey().assign(count=0))


def test_perfect_separation_fails_the_fit():
    table = small_survey().assign(present=lambda t: (t["depth"] > 0) * 1.0)
    with pytest.warns(st.ConvergenceWarning, match="No finite estimate exists for"):
        assert not quiet_fit(regression("1 + depth", nn.Binomial(), "present"), table).converged


@pytest.mark.parametrize("name", ["gaussian_ar1", "delta"])
def test_fit_and_index_on_another_device(name):
    table = small_survey(3)
    expected = st.abundance_index(quiet_fit(MODELS[name](), table, **OPTIONS[name]), small_grid())
    with StandIn() as stand_in:
        fit = st.fit(MODELS[name](), table, device=stand_in.device, progress=False, **OPTIONS[name])
        # The check of the residuals takes the rows to SciPy, once.
        assert sum(size >= 200 for size in stand_in.host_copies) <= 4
        index = st.abundance_index(fit, small_grid())
        assert fit.predict(se=True)["se"].gt(0).all()
    pd.testing.assert_frame_equal(index, expected, rtol=1e-4)
