import numpy as np
import pandas as pd
import pytest
import torch

import spatiotorch as st
from spatiotorch import graphical as g
from spatiotorch import nn
from spatiotorch.config.files import Files
from spatiotorch.errors import InputError
from spatiotorch.models.graphical.description import correlation_decay
from tests.path_models import KELP, fitted, kelp_fit, kelp_series, random_tree, stationary_covariance
from tests.shared import needs_shared, reference


def diffusing(space, time, both, cells=21):
    edge = (cells - 1) / 20
    corners = pd.DataFrame({"x": [-edge, edge], "y": [-edge, edge], "time": [1, 3]})
    paths = space * g.Diffusion("space") + time * g.Lag("time") + both * g.Lag("time") * g.Diffusion("space")
    precision = g.PathPrecision(
        paths, nn.Kronecker(g.Steps("time"), g.Places("space", g.Graph.grid(corners, cell_size=0.1)))
    )
    precision.setup(corners)
    return precision


@needs_shared
@pytest.mark.parametrize("row", range(3))
def test_the_papers_pulse_experiment(row):
    case = reference("diffusion_pulse")
    probe = case["probe"][row]
    precision = diffusing(probe["rho_space"], probe["rho_time"], probe["rho_spacetime"])
    spread = g.mean_squared_displacement(precision)
    np.testing.assert_allclose(spread["estimate"], probe["msd"], rtol=1e-10)
    np.testing.assert_allclose(spread["total"], probe["total"], rtol=1e-10)
    np.testing.assert_allclose(g.pulse(precision).query("x == 0 and y == 0")["estimate"], probe["centre"], rtol=1e-10)
    within_cells = 2 * 0.1**2 / 12 * (1 - 1 / 100)
    np.testing.assert_allclose(spread["estimate"] + within_cells, probe["msd_as_in_figure"], rtol=1e-10)
    np.testing.assert_allclose(spread["estimate"] + within_cells, case["published"]["msd"][row], atol=5e-4)


def test_displacement_grows_by_the_spatial_coefficient_unless_dynamics_are_separable():
    np.testing.assert_allclose(
        g.mean_squared_displacement(diffusing(0.002, 0.8, 0))["estimate"], [0.002, 0.004, 0.006], rtol=1e-6
    )
    np.testing.assert_allclose(
        g.mean_squared_displacement(diffusing(0.002, 0.8, -0.0016))["estimate"], 0.002, rtol=1e-6
    )


def test_effects_by_distance_are_means_of_the_pulse():
    precision = diffusing(0.01, 0.8, 0, cells=5)
    pulse = g.pulse(precision, {"x": 0.1, "y": 0, "time": 2}).query("time == 3")
    expected = pulse.groupby(np.hypot(pulse.x - 0.1, pulse.y).round(9))["estimate"].agg(["mean", "size"])
    effects = g.path_effects(precision, at={"x": 0.1, "y": 0, "time": 2})
    np.testing.assert_allclose(effects.query("lag == 1 and effect == 'total'")[["estimate", "places"]], expected)
    direct = effects.query("effect == 'direct' and estimate != 0")
    np.testing.assert_allclose(
        direct[["lag", "distance", "estimate"]], [[0, 0, -1], [0, 0.1, (3 / 4 + 1 / 3) / 4], [1, 0, 0.8]]
    )


def test_effects_by_lag_and_their_errors_are_those_of_the_products_of_paths():
    fit = kelp_fit()
    effects = g.path_effects(fit, max_lag=1).set_index(["source", "target", "lag", "effect"])

    def products(_):
        growth, grazing, survival = fit.model["field"].precision.path.value
        return torch.stack([grazing, grazing * (growth + survival), growth])

    expected = fit.derive(products)
    rows = [("urchin", "kelp", 0, "direct"), ("urchin", "kelp", 1, "indirect"), ("kelp", "kelp", 1, "total")]
    np.testing.assert_allclose(effects.loc[rows, "estimate"], expected.value)
    np.testing.assert_allclose(effects.loc[rows, "se"], expected.se, rtol=1e-6)
    assert effects.loc[("urchin", "kelp", 1, "direct"), "estimate"] == 0
    assert len(effects) == 4 * 3


def test_a_path_along_a_field_of_no_variance_is_not_reported_as_certain():
    table = pd.DataFrame({"year": np.repeat(range(12), 4), "y": np.resize([1.0, -1, 2, -2], 48)})
    fit = fitted(table, response="y", family="gaussian", axes={"year": "ordered"}, paths={"memory": {"year": "lag"}})
    assert fit.parameters.loc["field.path[memory]", "note"] == "no effect"
    assert g.path_table(fit)[["se", "lower", "upper"]].isna().all(axis=None)
    assert g.pulse(fit)["se"].isna().tolist()[:2] == [False, True]
    (arrow,) = g.plot_paths(fit).axes[0].patches
    assert arrow.get_alpha() < 1


def test_a_press_tends_to_the_new_equilibrium():
    growth, grazing, survival = kelp_fit().parameters.estimate.filter(like="path[")
    at = {"variable": "urchin", "year": 1985}
    kelp = g.press(kelp_fit(), at, size=2).query("variable == 'kelp'").set_index("year")["estimate"]
    assert (kelp.loc[:1984] == 0).all()
    assert kelp[2019] == pytest.approx(2 * grazing / (1 - survival) / (1 - growth), rel=1e-4)
    pulse = g.pulse(kelp_fit(), at, size=2).query("variable == 'kelp'")
    np.testing.assert_allclose(pulse["estimate"].cumsum(), kelp)


def test_feedback_returns_to_its_source():
    paths = 0.5 * g.Arrow("v", "a", "b") - 0.4 * g.Arrow("v", "b", "a")
    precision = g.PathPrecision(paths, g.Variables("v", "ab"))
    precision.setup(pd.DataFrame())
    total = g.path_effects(precision).query("effect == 'total'")["estimate"]
    np.testing.assert_allclose(total, np.array([-0.2, 0.5, -0.4, -0.2]) / 1.2)


def test_correlation_fades_at_each_traits_rate():
    rng = np.random.default_rng(0)
    text = random_tree(60, rng)
    tree = g.Tree.parse(text)
    values = rng.multivariate_normal(np.zeros(len(tree.labels)), stationary_covariance(tree, 2.0))
    table = pd.DataFrame({"species": tree.tips, "y": values[tree.find(tree.tips)]})
    fit = fitted(table, Files(texts={"t": text}), response="y", family="exact", axes={"species": {"tree": "t"}})
    decay, theta = correlation_decay(fit), fit.parameters.loc["field.theta"]
    for ours, theirs in (("estimate", "estimate"), ("lower", "upper"), ("upper", "lower")):
        np.testing.assert_allclose(decay[ours], np.exp(-theta[theirs] * decay["time"]), rtol=1e-4)


def test_each_set_of_paths_is_the_model_with_only_those():
    result = g.compare_paths(kelp_fit(), {"all": ["growth", "grazing", "survival"], "grazing": ["grazing"]}, folds=2)
    assert list(result.table) == [*st.compare(result.fits, scores=result.scores), "note"]
    alone = fitted(kelp_series(), **KELP | {"arrows": "urchin -> kelp"})
    assert result.table["model"].tolist() == ["all", "grazing"]
    np.testing.assert_allclose(result.table["aic"], [kelp_fit().aic, alone.aic], atol=1e-6)
    assert result.table["rmse"][1] == pytest.approx(st.cross_validate(alone, 2).rmse, rel=1e-3)


def test_by_default_every_subset_of_the_estimated_paths_is_compared():
    fit = st.fit(kelp_fit().model, kelp_fit().table, fixed={"path[growth]": 0.4, "path[survival]": 0.6}, progress=False)
    assert g.compare_paths(fit, folds=None).table["model"].tolist() == ["grazing", "no paths"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: g.pulse(fit), "which variable changes"),
        (lambda fit: g.pulse(fit, {"month": 1}), "have the columns variable, year"),
        (lambda fit: g.pulse(fit, {"variable": "kelp", "year": 1900}), "from 1980 to 2019"),
        (lambda fit: g.path_effects(fit, term="fixed"), "terms with paths: field"),
        (g.mean_squared_displacement, "no grid, graph or mesh"),
        (correlation_decay, "no tree"),
        (lambda fit: g.compare_paths(fit, {"a": ["predation"]}), "estimated paths are growth"),
    ],
)
def test_a_faulty_request_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call(kelp_fit())
