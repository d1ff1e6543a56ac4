from functools import cache

import numpy as np
import pytest
from scipy import special

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.analysis.effects import covariates
from tests.analysis.dense import count_fit, estimate, species_fit
from tests.surveys import quiet_fit, small_survey


@cache
def regression():
    table = small_survey().assign(square=lambda t: (t["depth"] ** 2).round(5))
    terms = {"fixed": nn.Fixed("0 + C(year) + depth + square + x"), "boat": nn.Field(nn.IID("vessel"))}
    return quiet_fit(nn.LatentModel("size", nn.Gaussian(), terms), table, fixed={"boat.sd": 0.5})


def test_the_curve_and_interval_are_those_of_the_coefficients_alone():
    fit = count_fit()
    effect = st.covariate_effects(fit, "depth", level=0.9)
    coefficients = fit.derive(lambda _: fit.model["fixed"].coefficients.value)
    design = np.column_stack([np.ones(100), np.linspace(fit.table["depth"].min(), fit.table["depth"].max(), 100)])
    link = design @ coefficients.value.numpy()
    se = np.sqrt(((design @ coefficients.covariance.numpy()) * design).sum(1))
    np.testing.assert_allclose(effect["estimate"], np.exp(link))
    np.testing.assert_allclose(effect["upper"], np.exp(link + 1.6448536 * se), rtol=1e-5)


def test_a_precomputed_square_moves_with_its_covariate():
    fit, depth = regression(), np.array([-1.0, 0.0, 2.0])
    effect = st.covariate_effects(fit, "depth", values=depth, at={"year": 2004})
    b = [estimate(fit, f"fixed.{name}") for name in ("C(year)[2004]", "depth", "square", "x")]
    x = np.sort(fit.table["x"])[119]
    np.testing.assert_allclose(effect["estimate"], b[0] + b[1] * depth + b[2] * depth**2 + b[3] * x, atol=1e-6)
    assert effect.attrs == {"at": {"year": 2004, "x": x}, "tied": ["square"]}
    assert covariates(fit) == ["year", "depth", "x"]


def test_levels_of_a_factor_and_of_a_random_effect():
    fit = regression()
    assert st.covariate_effects(fit, "YEAR")["year"].tolist() == [2001, 2002, 2004]
    by_vessel = st.covariate_effects(fit, "x", values=[1.0], by="vessel")["estimate"]
    overall = st.covariate_effects(fit, "x", values=[1.0])["estimate"][0]
    np.testing.assert_allclose(by_vessel - overall, fit.latent("boat")["estimate"], atol=1e-10)


def test_each_species_has_its_own_link():
    effect = st.covariate_effects(species_fit(), "depth", values=[0.5]).set_index("species")
    assert effect["estimate"]["cod"] == pytest.approx(np.exp(effect["link"]["cod"]))
    assert effect["estimate"]["$hake$"] == pytest.approx(special.expit(effect["link"]["$hake$"]))


@pytest.mark.parametrize(
    ("covariate", "options", "message"),
    [
        ("dept", {}, "dept"),
        ("x", {}, "No term in the effect depends on 'x'"),
        ("depth", {"at": {"effort": 2}}, "depends on 'effort'"),
        ("depth", {"by": "depth"}, "only once"),
        ("depth", {"values": []}, "list of values"),
    ],
)
def test_bad_requests(covariate, options, message):
    with pytest.raises(st.InputError, match=message):
        st.covariate_effects(count_fit(), covariate, **options)
