import io

import numpy as np
import pandas as pd
import pytest

from spatiotorch import joint_gp, nn
from spatiotorch.errors import InputError
from tests.joint_gp_cases import joint_model, small_counts
from tests.surveys import quiet_fit


@pytest.fixture(scope="module", params=[nn.GaussianProcess, nn.BasisProcess])
def fit(request):
    terms = {
        "effort": nn.Offset("log(effort)"),
        "depth": request.param("scale(depth)", species="species", correlated=True),
        "bottom": request.param("bottom", "categorical", species="species", only=["ling"]),
    }
    return quiet_fit(joint_model(terms), small_counts())


def test_curves_are_each_term_alone_in_the_units_of_the_column(fit):
    curves = joint_gp.response_curves(fit, points=7)
    depth, bottom = (curves[curves["term"] == name] for name in ("depth", "bottom"))
    assert (depth["value"].min(), len(depth)) == (fit.table["depth"].min(), 21)
    assert bottom[["species", "category"]].to_numpy().tolist() == [["ling", b] for b in ("mud", "rock", "sand")]
    alone = fit.predict(depth.assign(depth=depth["value"]), se=True, terms=["depth"])
    np.testing.assert_allclose(np.exp(depth[["lower", "upper"]]), alone[["lower", "upper"]])
    cod = depth[depth["species"] == "cod"]
    assert np.corrcoef(cod["estimate"][1:-1], np.sin(1.5 * cod["value"][1:-1]))[0, 1] > 0.8


def test_correlations_are_those_of_the_table_of_parameters(fit):
    pairs, columns = joint_gp.correlations(fit), ["estimate", "se", "lower", "upper"]
    names = [f"depth.correlation[{row.species}, {row.other}]" for row in pairs.itertuples()]
    np.testing.assert_allclose(pairs[columns], fit.parameters.loc[names, columns], atol=1e-5)
    with pytest.raises(InputError, match="must be a correlated term: depth"):
        joint_gp.correlations(fit, terms="bottom")


def test_counts_have_the_lognormal_moments_and_follow_a_scenario(fit):
    site = pd.DataFrame({"depth": [fit.table["depth"].max() + 0.5], "bottom": "clay", "effort": 3})
    counts = joint_gp.predict_counts(fit, site)
    mean = 3 * np.exp(counts["link"] + counts["link_se"] ** 2 / 2)
    np.testing.assert_allclose(counts["mean"], mean, rtol=1e-6)
    np.testing.assert_allclose(counts["variance"], mean + mean**2 * np.expm1(counts["link_se"] ** 2), rtol=1e-6)
    supposed = joint_gp.predict_counts(fit, site, given=site.assign(cod=200))
    assert (supposed["link"].to_numpy() > counts["link"].to_numpy()).all()
    with pytest.raises(InputError, match="no column 'effort'"):
        joint_gp.predict_counts(fit, site.drop(columns="effort"))
    with pytest.raises(InputError, match="Poisson"):
        joint_gp.predict_counts(fit, site, given=site.assign(cod=-1))


def test_figures_show_the_tables(fit):
    curves, pairs = joint_gp.response_curves(fit, points=5), joint_gp.correlations(fit)
    responses, matrix = joint_gp.plot_response_curves({"a $": curves, "b": curves}), joint_gp.plot_correlations(pairs)
    np.testing.assert_allclose(responses.axes[0].lines[1].get_ydata(), curves["estimate"][:5])
    np.testing.assert_allclose(matrix.axes[0].images[0].get_array().compressed(), pairs["estimate"])
    series = joint_gp.plot_series(fit, small_counts(6, seed=1), along="depth")
    assert len(series.axes[1].lines[-1].get_xdata()) == 6
    grid = pd.DataFrame({"x": [0, 1, 0, 1], "y": [0, 0, 1, 1], "depth": [0, 0.3, 0.6, 1], "effort": 1, "bottom": "mud"})
    assert joint_gp.plot_counts({"joint": fit}, grid, species="hake").axes[1].get_title() == "joint: expected"
    sites = curves.iloc[[-1] * 50].assign(category=[f"site {i}" for i in range(50)])
    (crowded,) = joint_gp.plot_response_curves(sites).axes
    assert (len(crowded.get_xticks()), list(crowded.lines[-1].get_xdata())) == (0, list(range(50)))
    responses.savefig(io.BytesIO(), format="svg")


def test_the_simulated_coast_has_the_shape_of_the_papers_survey():
    table = joint_gp.simulate_coast()
    sites = "region x y openness distance_to_deep sand ice chlorophyll river salinity bottom volume points"
    species = ["whitefish", "vendace", "three_spined", "nine_spined", "diatoms", "filaments", "reeds"]
    assert list(table) == [*sites.split(), *species, *(f"link_{name}" for name in species)]
    assert (table["whitefish"].count(), table["reeds"].count(), table["region"].nunique()) == (160, 70, 5)
    means = table["volume"] * np.exp(table["link_vendace"])
    assert ((table["vendace"] - means) ** 2 / (means + means**2 / 3)).mean() == pytest.approx(1, abs=0.35)
    pd.testing.assert_frame_equal(table, joint_gp.simulate_coast())
