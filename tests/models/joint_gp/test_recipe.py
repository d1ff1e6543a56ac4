import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from pydantic import ValidationError

import spatiotorch as st
from spatiotorch.analysis.conditioning import condition
from spatiotorch.analysis.predictive import log_predictive_density
from spatiotorch.config.recipe import Context
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.models.joint_gp import starts as joint_gp_starts
from spatiotorch.models.joint_gp.recipe import JointGP
from spatiotorch.nn.naming import set_parameters
from tests.joint_gp_cases import joint_model, small_counts
from tests.shared import DATA, REFERENCE, needs_shared, reference
from tests.surveys import quiet_fit

HARES = ["independent", "independent_intercept", "independent_negbin"]
HARES += ["lmc", "lmc_intercept", "lmc_lynx_first", "lmc_negbin"]
CASES = [*(f"hare_lynx_{name}" for name in HARES), "two_species_lmc", "bothnia_independent", "bothnia_lmc"]
POISSON = {"response": "count", "species": "species", "family": "poisson"}
DEPTH = {"depth": {"inputs": ["depth"], "correlated": True}}


def at(case, values):
    """The case's model at the peer's values, and its table."""
    config = st.read_config(REFERENCE / f"{case}.yaml")
    recipe = config.recipe.model_copy(update={"starts": 1})
    table = recipe.prepare(config.table)
    model = recipe.build(table).setup(table)
    counts = [member for member in model.likelihood.members if isinstance(member, st.nn.NegativeBinomial2)]
    for member, value in zip(counts, values.get("dispersion", []), strict=True):
        member.dispersion.start(value)
    for name in recipe.terms:
        set_parameters(model, {f"{name}.{key}": values[name][key] for key in ("length_scale", "variance")})
        if "correlation" in values[name]:
            model[name].species.set_correlation(values[name]["correlation"])
    return model, table


@needs_shared
@pytest.mark.parametrize("case", CASES)
def test_probe_and_priors_are_the_peers(case):
    probe = reference(case)["probe"]
    laplace = st.Laplace(*at(case, probe["parameters"]))
    with torch.no_grad():
        assert laplace().item() == pytest.approx(probe["objective"], abs=1e-6)
        assert laplace.nll.item() == pytest.approx(probe["nll"], abs=1e-6)


@needs_shared
@pytest.mark.parametrize("case", CASES)
def test_leave_one_out_and_predictions_are_the_peers(case):
    peer = reference(case)
    model, table = at(case, peer["optimum"]["estimates"])
    model.requires_grad_(False)
    # With intercepts the peer's cavity means are off by 5e-5, as Newton's method in plain NumPy shows.
    error = 2e-4 if case.endswith("intercept") else 1e-5
    fit = quiet_fit(model, table, standard_errors=False)
    scores, expected = st.leave_one_out(fit), peer["leave_one_out"]
    rows = scores.rows.iloc[np.argsort(table["species"].cat.codes.to_numpy(), kind="stable")]
    np.testing.assert_allclose(rows["log_density"][: len(expected["log_density"])], expected["log_density"], atol=error)
    assert scores.log_density == pytest.approx(expected["mean_log_density"], abs=error / 10)

    if "held_out" in peer:
        held, every = peer["held_out"], st.read_table(DATA / "hare_lynx" / "counts.csv")
        rows = pd.DataFrame({"species": held["species"], "year": held["year"]}).merge(every)
        mean, variance = condition(model, table).predictors(rows, uncertainty="latent")
        data = model.observe(rows)
        density = log_predictive_density(model.likelihood, data.y, mean, variance, data.extras)
        np.testing.assert_allclose(density, held["log_density"], atol=error)
        return
    wanted = peer["prediction"]
    rows = pd.DataFrame({name: wanted[name] for name in ("species", "x", "y", "effort")})
    if case.startswith("bothnia"):
        rows = rows.assign(easting_m=1000 * rows["x"], northing_m=1000 * rows["y"], volume_m3=rows["effort"])
        sites = table[table["species"] == "whitefish"]
        for name in ("exposure", "distance_to_deep", "salinity"):
            rows[name] = sites[name].mean() + sites[name].std() * np.array(wanted[name])
    predicted = st.joint_gp.predict_counts(fit, rows).eval("spread = link_se ** 2")
    for ours, theirs in {"link": "latent", "mean": "count"}.items():
        np.testing.assert_allclose(predicted[ours], wanted[f"{theirs}_mean"], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(predicted["spread"], wanted["latent_variance"], rtol=1e-5)
    np.testing.assert_allclose(predicted["variance"], wanted["count_variance"], rtol=1e-5)
    if "scenario" in peer:
        supposed = st.joint_gp.predict_counts(fit, rows, given=pd.DataFrame(peer["scenario"]["given"]))
        np.testing.assert_allclose(supposed["link"], peer["scenario"]["joint"]["latent_mean"], atol=1e-6)
        np.testing.assert_allclose(supposed["link_se"] ** 2, peer["scenario"]["joint"]["latent_variance"], atol=1e-6)


@needs_shared
def test_the_search_finds_a_mode_that_the_first_start_misses():
    config, optimum = st.read_config(REFERENCE / "hare_lynx_independent.yaml"), reference("hare_lynx_independent")
    table, found = config.recipe.prepare(config.table), {}
    for starts in (1, 2):
        model = config.recipe.model_copy(update={"starts": starts}).build(table)
        found[starts] = quiet_fit(model, table, standard_errors=False).objective - optimum["expect"]["objective"]
    assert found[1] > 1
    assert found[2] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("scalable", [False, True])
def test_a_run_loads_again_without_searching(scalable, tmp_path, monkeypatch):
    small_counts(10).to_csv(tmp_path / "counts.csv", index=False)
    terms = {"depth": {"inputs": ["depth"], "only": ["cod"]}}
    if scalable:
        terms["space"] = {
            "inputs": ["x", "y"],
            "kernel": "matern32",
            "mesh": {"cutoff": 1.2},
            "only": ["ling"],
        }
    family = {"cod": "poisson", "hake": "nbinom2", "ling": "nbinom2"}
    model = {"type": "joint_gp", "response": "count", "species": "species", "family": family, "effort": "effort"}
    content = {"data": {"path": "counts.csv"}, "model": model | {"terms": terms, "scalable": scalable, "starts": 2}}
    (tmp_path / "model.yaml").write_text(yaml.safe_dump(content))
    fit = st.read_config(tmp_path / "model.yaml").fit(progress=False)
    fit.save(tmp_path / "run")
    monkeypatch.delattr(joint_gp_starts, "_search")
    pd.testing.assert_frame_equal(st.load(tmp_path / "run").predict(se=True), fit.predict(se=True), rtol=1e-5)


def test_the_search_counts_its_factorizations():
    counts = []
    for starts in (1, 2, 3):
        recipe, context = JointGP(**POISSON, terms={"depth": {"inputs": ["depth"]}}, starts=starts), Context()
        recipe.build(small_counts(8), context)
        counts.append(context.factorizations)
    assert 0 == counts[0] < counts[1] < counts[2]


@pytest.mark.parametrize("term", [st.nn.GaussianProcess, st.nn.BasisProcess])
def test_degrees_used_as_planar_inputs_draw_a_warning(term):
    table = small_counts().eval("Lon = 20 + x\nlat = 60 + y\nlon_km = x\nlat_km = y\nheat = Lon\nsalt = lat")
    with pytest.warns(SpatiotorchWarning, match="'Lon' and 'lat' look like longitude and latitude"):
        joint_model({"space": term(["Lon", "lat"], "matern32")}).setup(table)
    for inputs in (["lat"], ["lat", "depth"], ["lon_km", "lat_km"], ["heat", "salt"], ["55 * Lon", "111 * lat"]):
        joint_model({"space": term(inputs, "matern32")}).setup(table)


@pytest.mark.parametrize("family", ["poisson", "encounter_lognormal"])
def test_effort_is_an_offset_or_trials_and_unused_cells_may_be_empty(family):
    table = small_counts()
    is_ling = table["species"] == "ling"
    table = table.assign(count=table["hits"], hooks=table["effort"].where(is_ling), hours=table["effort"].mask(is_ling))
    recipe = JointGP(
        response="count",
        species="species",
        family={"cod": family, "hake": "nbinom2", "ling": "binomial"},
        effort={"cod": "hours", "ling": "hooks"},
        terms={"by": {"inputs": ["scale(hours)", "x"], "additive": True, "only": ["cod", "hake"]}},
        starts=1,
    )
    model = recipe.build(table).setup(table)
    assert [slot.name for slot in model.slots] == ["effort", "intercept", "by(hours)", "by(x)"]
    offset = model["effort"].design(table).data["values"]
    np.testing.assert_allclose(offset, np.log(table["effort"].where(table["species"] == "cod", 1)))
    np.testing.assert_array_equal(model.extras(table)["member2_trials"], table["hooks"].fillna(0))
    assert st.Laplace(model, table)().isfinite()
    with pytest.raises(InputError, match="effort 'hours' of cod is zero or less"):
        model["effort"].design(table.assign(hours=0))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"family": "gaussian", "effort": "effort"}, "no use for effort"),
        ({"family": "delta_gamma"}, "two parts"),
        ({"effort": {"sole": "effort"}}, "`effort` names 'sole'"),
        ({"terms": {"depth": {"inputs": ["depth"], "size": 9}}}, "needs `scalable: true`"),
        ({"terms": {"intercept": {"inputs": ["depth"]}}}, "of its own"),
        ({"terms": {"depth": {"inputs": ["depth"], "mesh": {"cutoff": 1}}}}, "two coordinates"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    usual = POISSON | {"terms": DEPTH}
    with pytest.raises((InputError, ValidationError), match=message):
        JointGP(**usual | settings).build(small_counts())
