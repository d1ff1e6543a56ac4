"""Each check finds its fault, and says nothing of data that follow the model."""

import warnings

import numpy as np
import pandas as pd
import pytest
from torch import distributions

import spatiotorch as st
from spatiotorch import nn
from tests.surveys import quiet_fit, small_grid, small_mesh

pytestmark = pytest.mark.filterwarnings("error::spatiotorch.errors.DiagnosticWarning")
USUAL = {"gradient", "hessian", "boundary", "plausibility", "coefficients"}


def found(fit):
    return {check.name: check.message for check in fit.checks if check.name not in USUAL}


def hauls(seed=0, rows=600):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.uniform(0, 4, rows), "y": rng.uniform(0, 3, rows), "depth": rng.normal(size=rows)})
    return table.assign(link=1 + 0.4 * table["depth"] + 0.7 * np.sin(0.8 * table["x"])), rng


def on_mesh(family, table):
    terms = {"fixed": nn.Fixed("depth"), "spatial": nn.Field(nn.Matern(small_mesh()))}
    return quiet_fit(nn.LatentModel("n", family, terms), table, fixed={"range": 3})


def plain(family, formula="depth", **options):
    return nn.LatentModel("n", family, {"fixed": nn.Fixed(formula)}, **options)


SOUND = {
    nn.Poisson: lambda rng, link: rng.poisson(np.exp(link)),
    nn.NegativeBinomial2: lambda rng, link: rng.poisson(np.exp(link) * rng.gamma(2, 0.5, len(link))),
    nn.Gaussian: lambda rng, link: rng.normal(link, 0.5),
    nn.Gamma: lambda rng, link: rng.gamma(3, np.exp(link) / 3),
    nn.Binomial: lambda rng, link: rng.binomial(1, 1 / (1 + np.exp(1 - link))),
    nn.Tweedie: lambda rng, link: rng.gamma(rng.poisson(np.exp(link / 2)), np.exp(link / 2)),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", SOUND)
def test_sound_data_draw_no_finding(family, seed):
    table, rng = hauls(seed)
    assert found(on_mesh(family(), table.assign(n=SOUND[family](rng, table["link"])))) == {}


def test_excess_variation_on_a_mesh_reaches_the_note_of_the_index():
    table, rng = hauls()
    table["n"] = rng.poisson(30 * np.exp(table["link"]) * rng.gamma(2, 0.5, len(table)))
    with pytest.warns(st.DiagnosticWarning, match="vary more"):
        fit = on_mesh(nn.Poisson(), table)
    assert fit.converged
    assert "the interval is too narrow" in st.abundance_index(fit, small_grid(), area="area")["note"].item()


def test_only_the_species_with_excess_variation_is_named_and_noted():
    table, rng = hauls()
    table["species"] = np.resize(["cod", "hake"], len(table))
    table["n"] = rng.poisson(20 * np.where(table["species"] == "cod", rng.gamma(2, 0.5, len(table)), 1))
    with pytest.warns(st.DiagnosticWarning, match=r"counts of cod \(\d+\.\d times\) vary"):
        fit = quiet_fit(plain(nn.Poisson(), "0 + species", species="species"), table)
    notes = st.abundance_index(fit, small_grid(), area="area").set_index("species")["note"]
    assert "too narrow" in notes["cod"]
    assert "too narrow" not in notes["hake"]


def test_binomial_trials_that_vary_too_much_are_found():
    table, rng = hauls()
    with pytest.warns(st.DiagnosticWarning, match="vary more"):
        quiet_fit(plain(nn.Binomial(trials=40)), table.assign(n=rng.binomial(40, rng.beta(2, 2, len(table)))))


@pytest.mark.filterwarnings("ignore::spatiotorch.errors.ConvergenceWarning")
@pytest.mark.parametrize("family", [nn.Tweedie, nn.Poisson, nn.NegativeBinomial2])
def test_a_table_of_catches_alone_is_found(family):
    table, rng = hauls()
    table["n"] = SOUND[family](rng, table["link"] - 1)
    with pytest.warns(st.DiagnosticWarning, match="no zeros"):
        quiet_fit(plain(family()), table[table["n"] > 0])


def test_large_counts_need_no_zeros():
    table, rng = hauls()
    assert found(quiet_fit(plain(nn.Poisson()), table.assign(n=rng.poisson(50, len(table))))) == {}


def test_skewed_residuals_are_a_note():
    table, rng = hauls()
    assert set(found(quiet_fit(plain(nn.Gaussian()), table.assign(n=rng.lognormal(size=len(table)))))) == {"residuals"}


@pytest.mark.parametrize("narrow", [100.0, 1.0, 1e-3])
def test_a_prior_in_other_units_is_found_and_a_mild_one_is_not(narrow):
    table, rng = hauls()
    table["n"] = rng.normal(1000 * table["depth"], 3000)
    with pytest.warns(st.DiagnosticWarning, match="The prior of fixed.depth"):
        quiet_fit(plain(nn.Gaussian()), table, priors={"depth": distributions.Normal(0.0, narrow)})
    assert found(quiet_fit(plain(nn.Gaussian()), table, priors={"depth": nn.priors.Normal(0, 1000)})) == {}


def test_the_default_priors_of_a_process_follow_the_units_of_the_response():
    table, rng = hauls(rows=40)
    table["a"], table["b"] = rng.normal(5 + np.sin(2 * table["depth"]), 0.3, (2, 40))
    curves = []
    for unit in (1e2, 1e5):
        scaled = table.assign(a=unit * table["a"], b=unit * table["b"])
        terms = {"depth": {"inputs": ["depth"]}}
        fit = st.joint_gp.fit(scaled, responses=["a", "b"], family="gaussian", terms=terms, starts=1, progress=False)
        curves.append(fit.predict()["estimate"] / unit)
    np.testing.assert_allclose(*curves, rtol=1e-3)
    assert np.abs(curves[0].to_numpy() - 5 - np.sin(2 * fit.table["depth"].to_numpy())).mean() < 0.15


@pytest.mark.parametrize(("formula", "shared"), [("0 + species + depth", True), ("0 + species + species:depth", False)])
def test_a_coefficient_of_all_species_is_named(formula, shared):
    table, rng = hauls()
    table = table.assign(species=np.resize(["cod", "hake"], len(table)), n=rng.poisson(3, len(table)))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        quiet_fit(plain(nn.Poisson(), formula, species="species"), table)
    assert ["share the same coefficient of 'depth'" in str(warning.message) for warning in said] == [True] * shared


def test_rows_of_weight_zero_change_no_estimate_and_no_check():
    table, rng = hauls()
    table = table.assign(n=rng.poisson(np.exp(table["link"])), w=1.0)
    wild = table.head(60).assign(n=10**6, depth=-9.0, w=0.0)
    fits = [
        quiet_fit(plain(nn.Poisson(), "depth + x + I(x^2)", weights="w"), rows)
        for rows in (table, pd.concat([table, wild], ignore_index=True))
    ]
    assert [(c.name, c.status) for c in fits[0].checks] == [(c.name, c.status) for c in fits[1].checks]
    np.testing.assert_allclose(*(fit.parameters[["estimate", "se"]] for fit in fits), rtol=1e-4)


def test_rows_of_weight_zero_that_cannot_be_read_are_left_out_with_a_word():
    table, rng = hauls()
    table = table.assign(n=rng.poisson(3, len(table)), w=1.0)
    table.loc[:2, ["depth", "w"]] = np.nan, 0
    with pytest.warns(st.SpatiotorchWarning, match="weight zero"):
        fit = quiet_fit(plain(nn.Poisson(), weights="w"), table)
    assert fit.nll == pytest.approx(quiet_fit(plain(nn.Poisson()), table.iloc[3:]).nll)


def test_the_term_that_overflows_at_the_start_is_named():
    table, rng = hauls()
    table = table.assign(n=rng.poisson(3, len(table)), swept=rng.uniform(5e3, 2e4, len(table)))
    model = nn.LatentModel("n", nn.Poisson(), {"fixed": nn.Fixed("1"), "effort": nn.Offset("swept")})
    with pytest.raises((st.NumericalError, st.InputError), match="swept"):
        quiet_fit(model, table)


def test_the_parameters_of_an_unfinished_fit_say_so():
    table, rng = hauls()
    with pytest.warns(st.ConvergenceWarning):
        fit = quiet_fit(plain(nn.Gamma()), table.assign(n=SOUND[nn.Gamma](rng, table["link"])), max_steps=0)
    assert fit.parameters["note"].str.contains("not converged").all()
