"""The distribution recipe against sdmTMB on real surveys."""

import numpy as np
import pytest
import torch

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.models.distribution.recipe import Distribution
from spatiotorch.nn.naming import set_parameters
from tests.shared import REFERENCE, needs_shared, reference
from tests.surveys import quiet_fit

pytestmark = needs_shared

PCOD = "ar1 binomial delta_gamma gaussian_random_intercept iid local_trend no_trend rw spatial trend_only"
CASES = [
    *(f"pcod_{name}" for name in PCOD.split()),
    "west_coast_local_trend",
    "west_coast_no_trend",
    "dogfish_poisson_link",
    "yelloweye_nbinom2",
    "bering_stage_one",
]


def by_our_names(parameters, model, prefix=""):
    terms = {"spatial": "spatial", "spatiotemporal": "spatiotemporal", "random_intercept": "intercept(year)"}
    terms["varying"] = next((slot.key for slot in model.slots if slot.key.startswith("varying")), None)
    values = {}
    for name, value in parameters.items():
        if name.startswith("part"):
            values |= by_our_names(value, model, f"{model.likelihood.predictors[int(name[-1]) - 1]}.")
        elif name == "coefficients":
            values |= {f"{prefix}fixed.{label}": number for label, number in value.items()}
        elif name.startswith("sd_"):
            values[f"{prefix}{terms[name[3:]]}.sd"] = value
        elif not name.startswith("H_"):
            values[prefix + name if name == "range" else name] = value
    return values


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_at_the_probe(case):
    config, probe = st.read_config(REFERENCE / f"{case}.yaml"), reference(case)["probe"]
    model = config.build(config.table).setup(config.table, reml=config.settings.fit.reml)
    set_parameters(model, fixed=by_our_names(probe["parameters"], model))
    for module in model.modules():
        if isinstance(module, nn.Anisotropy):
            module.assign(probe["parameters"]["H_xx"], probe["parameters"]["H_xy"], fixed=True)
    with torch.no_grad():
        assert st.Laplace(model, config.table)().item() == pytest.approx(probe["nll"], abs=1e-6, rel=0)


def fitted(case):
    config = st.read_config(REFERENCE / f"{case}.yaml")
    return config.fit(progress=False, device="cpu"), reference(case)["derived"]


@pytest.fixture(scope="module")
def pcod():
    return fitted("pcod_iid")


@pytest.fixture(scope="module")
def grid():
    return st.read_config(REFERENCE / "pcod_iid.yaml").grid


def assert_agrees(estimate, se, expected, expected_se):
    np.testing.assert_allclose(estimate, expected, rtol=1e-6)
    # The coefficients' block of our Hessian is checked to three digits, which limits the standard errors.
    np.testing.assert_allclose(se, expected_se, rtol=1e-3)


def test_predictions_on_the_link_scale(pcod, grid):
    for fit, derived in (pcod, fitted("pcod_spatial")):
        expected = derived["link_prediction"]
        found = fit.predict(grid.iloc[expected["grid_row"]].assign(year=2017), se=True)
        assert_agrees(found["link"], found["link_se"], expected["estimate"], expected["se"])


def test_the_index(pcod, grid):
    index, expected = st.abundance_index(pcod[0], grid, area="area_km2"), pcod[1]["index"]
    assert index["time"].tolist() == expected["year"]
    assert_agrees(index["estimate"], index["log_se"], expected["estimate"], expected["log_se"])
    np.testing.assert_allclose(index["bias_corrected"], expected["bias_corrected"], rtol=1e-6)


def test_the_centre_of_gravity(pcod, grid):
    centres, expected = st.centre_of_gravity(pcod[0], grid, area="area_km2"), pcod[1]["centre_of_gravity"]
    for name in "xy":
        found = centres[centres["along"] == name]
        assert_agrees(found["estimate"], found["se"], expected[name], expected[f"{name}_se"])


def test_the_effective_area(pcod, grid):
    found, expected = st.effective_area(pcod[0], grid, area="area_km2"), pcod[1]["effective_area"]
    assert_agrees(found["estimate"], found["log_se"], expected["estimate"], expected["log_se"])


def test_our_own_mesh_gives_an_index_within_the_standard_errors(pcod, grid):
    settings = st.read_config(REFERENCE / "pcod_iid.yaml").recipe.model_dump(exclude_unset=True)
    hauls, expected = pcod[0].table, pcod[1]["index"]
    fit = quiet_fit(Distribution(**settings | {"mesh": {"cutoff": 10}}).build(hauls), hauls)
    index = st.abundance_index(fit, grid, area="area_km2")
    assert (np.abs(np.log(index["bias_corrected"] / expected["bias_corrected"])) < expected["log_se"]).all()
