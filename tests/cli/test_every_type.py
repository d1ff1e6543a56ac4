"""Real files and real mistakes, from a config to a loaded run, for each type of model."""

import copy
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pyproj
import pytest
import yaml

import spatiotorch as st
from spatiotorch.errors import ConvergenceWarning, SpatiotorchWarning
from spatiotorch.linalg import memory
from tests.projects import fit_command

SPECIES = {"responses": ["cod", "hake"], "family": "poisson"}
COVARIATES = "poly(depth, 2) + gear"
SPACE = {"inputs": ["x", "y"], "kernel": "matern32"}
MESH = {"cutoff": 30}
GP = SPECIES | {"type": "joint_gp", "formula": f"0 + {COVARIATES}", "effort": "effort", "starts": 1}
VESSELS = {"vessels": {"inputs": ["vessel"], "kernel": "categorical"}}
MODELS = {
    "distribution": {
        "type": "distribution",
        "formula": f"cod ~ 0 + C(year) + {COVARIATES}",
        "family": "poisson",
        "offset": "log(effort)",
        "time": "year",
        "mesh": MESH,
        "spatial": False,
        "spatiotemporal": "iid",
        "random_intercepts": ["vessel"],
    },
    "graphical": SPECIES
    | {
        "type": "graphical",
        "formula": f"0 + variable + {COVARIATES}",
        "offset": "log(effort)",
        "axes": {"year": "ordered", "place": {"mesh": MESH}},
        "paths": {"persistence": {"year": "lag"}},
    },
    "community": SPECIES
    | {
        "type": "community",
        "formula": COVARIATES,
        "offset": "log(effort)",
        "time": "year",
        "mesh": MESH,
        "interactions": "diagonal",
        "process_covariance": "scalar",
    },
    "joint_gp": GP | {"terms": {"space": SPACE} | VESSELS},
    "joint_gp on a mesh": GP | {"scalable": True, "terms": {"space": SPACE | {"mesh": MESH}} | VESSELS},
}
# The joint model's field is the same in every year and the samples' is not, so on a mesh this warning is due.
pytestmark = pytest.mark.filterwarnings("ignore:The counts of .* vary more than their Poisson")
every_type = pytest.mark.parametrize("kind", MODELS)
with_a_mesh = pytest.mark.parametrize("kind", [kind for kind in MODELS if kind != "joint_gp"])


def samples():
    """Simulated counts at 18 stations within 50 km of the origin, in four years."""
    rng = np.random.default_rng(1)
    x, y = np.tile(rng.uniform(-50, 50, (2, 18)), 4)
    year, vessel, gear = np.repeat(np.arange(2001, 2005), 18), rng.integers(1, 5, 72), rng.choice(["net", "trap"], 72)
    depth, effort = rng.uniform(50, 400, 72).round(), rng.uniform(0.5, 1.5, 72)
    table = pd.DataFrame({"year": year, "x": x, "y": y, "depth": depth, "effort": effort, "vessel": vessel})
    for shift, name in enumerate(SPECIES["responses"]):
        field = np.sin(x / 25 + shift + 0.7 * year) * np.cos(y / 35) + 0.5 * np.sin(y / 20 + shift)
        table[name] = rng.poisson(effort * np.exp(2.5 + field - (depth / 400) ** 2 + 0.3 * np.cos(2 * vessel)))
    return table.assign(gear=gear)


def cells():
    return samples().head(5).drop(columns=["year", "cod", "hake", "effort"])


def written(folder, kind, table, grid=None, covariates=COVARIATES, space=None, **sections):
    """The config's path. `space` replaces keys of the part of the model that has the coordinates."""
    model = copy.deepcopy(MODELS[kind])
    model["formula"] = model["formula"].replace(COVARIATES, covariates)
    holder = model.get("axes", {}).get("place") or model.get("terms", {}).get("space") or model
    holder |= {"inputs" if "terms" in model and key == "coordinates" else key: v for key, v in (space or {}).items()}
    table.to_csv(folder / "samples.csv", index=False)
    if grid is not None:
        grid.to_csv(folder / "grid.csv", index=False)
        sections["grid"] = {"path": "grid.csv", "area": 4}
    content = {"data": "samples.csv", "model": model} | sections
    (folder / "config.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
    return folder / "config.yaml"


def fitted(config, **options):
    return st.read_config(config).fit(progress=False, device="cpu", **options)


def refusal(config):
    """What `spatiotorch fit` says, having left nothing behind."""
    done = fit_command(config, config.parent / "run")
    assert done.code == 2, done.err
    assert not (config.parent / "run" / "model").exists()
    return done.err


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """Each type's fit of the clean table, made once."""
    return cache(lambda kind: fitted(written(tmp_path_factory.mktemp("clean"), kind, samples())))


@every_type
@pytest.mark.parametrize(
    ("name", "value"), [("depth", np.nan), ("x", np.inf), ("y", np.nan), ("effort", 0), ("gear", None), ("cod", np.inf)]
)
def test_a_missing_or_infinite_value_is_named_with_its_rows(tmp_path, kind, name, value):
    table = samples().astype({"cod": float})
    table.loc[[4, 40], name] = value
    message = refusal(written(tmp_path, kind, table))
    assert name in message
    assert "2 rows of samples.csv (lines 6, 42)" in message


@every_type
def test_rows_are_dropped_on_request_and_counted(tmp_path, kind):
    table = samples()
    table.loc[[4, 40], "depth"] = -999
    data = {"path": "samples.csv", "missing": -999, "drop_missing": "depth"}
    with warnings.catch_warnings(action="ignore", category=SpatiotorchWarning):
        config = st.read_config(written(tmp_path, kind, table, data=data))
    assert (config.rows["data"]["dropped_missing"], len(config.table)) == (2, 70)


@every_type
def test_collinear_covariates_are_named(tmp_path, kind):
    table = samples().eval("metres = effort * 3\nfeet = metres * 3.28")
    message = refusal(written(tmp_path, kind, table, covariates="metres + feet"))
    assert "feet is determined by" in message
    assert "metres" in message


@with_a_mesh
def test_points_outside_the_mesh_are_refused_before_and_after_the_fit(tmp_path, kind, clean):
    grid = cells().eval("x = 1000 * x")
    message = refusal(written(tmp_path, kind, samples(), grid))
    assert "5 of 5 points lie outside the mesh" in message
    assert "units" in message
    with pytest.raises(st.InputError, match=r"3 of 3 points lie outside the mesh.*units"):
        clean(kind).predict(clean(kind).table.head(3).assign(y=1e5))


@every_type
def test_a_model_too_large_for_memory_is_refused_with_its_size(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda device: 1000)
    message = refusal(written(tmp_path, kind, samples()))
    assert "GB of memory" in message
    assert "scalable" in message if kind == "joint_gp" else "mesh" in message or "fewer" in message


@every_type
def test_prediction_on_any_rows_in_any_order_and_type(kind, clean):
    fit = clean(kind)
    assert fit.converged
    table = fit.table.reset_index(drop=True)
    whole = fit.predict(table, se=True)
    rows = table[table["year"].isin([2002, 2004])].sample(frac=0.4, random_state=0)
    retyped = rows.astype({"year": str, "vessel": float, "gear": "category", "depth": "Int64"})
    if fit.model.species is not None:
        retyped[fit.model.species] = retyped[fit.model.species].astype(str)
    retyped = retyped.drop(columns=["cod", "hake", "response"], errors="ignore").rename(columns=str.upper)
    pd.testing.assert_frame_equal(fit.predict(retyped, se=True), whole.loc[rows.index], rtol=1e-7)
    pd.testing.assert_frame_equal(fit.predict(rows.tail(1), se=True), whole.loc[rows.index[-1:]], rtol=1e-7)
    per_effort = fit.predict(rows.drop(columns="effort"), offset=False)["estimate"]
    np.testing.assert_allclose(per_effort * rows["effort"], whole.loc[rows.index, "estimate"], rtol=1e-9)
    with pytest.raises(st.InputError, match="dredge"):
        fit.predict(rows.assign(gear="dredge"))


@pytest.mark.parametrize("kind", ["distribution", "joint_gp", "joint_gp on a mesh"])
def test_a_new_random_level_takes_the_prior(kind, clean):
    fit = clean(kind)
    (term,) = [slot.name for slot in fit.model.slots if "vessel" in slot.name]
    own = fit.parameters["estimate"].filter(like="vessel")
    with warnings.catch_warnings(action="ignore", category=SpatiotorchWarning):
        new = fit.predict(fit.table.head(2).assign(vessel=99), se=True, terms=[term], offset=False)
    np.testing.assert_allclose(new["link"], 0, atol=1e-12)
    np.testing.assert_allclose(new["link_se"], own.iloc[0] ** (0.5 if "variance" in own.index[0] else 1), rtol=1e-6)


@every_type
def test_the_offset_counts_in_cross_validation_as_in_the_fit(kind, clean):
    fit = clean(kind)
    rows = st.cross_validate(fit, 2, refit=False, progress=False).rows
    ratio = np.log(rows["estimate"].to_numpy() / fit.predict(offset=False)["estimate"].to_numpy())
    assert np.polyfit(np.log(fit.table["effort"]), ratio, 1)[0] == pytest.approx(1, abs=0.35)


@every_type
def test_metres_raw_powers_and_other_headers_give_the_same_fit(tmp_path, kind, clean):
    def untidy(table):
        table = table.eval("x = 1000 * x + 500000\ny = 1000 * y + 6000000\nmm = 1000 * depth\nsquare = mm ** 2")
        return table.rename(columns=lambda name: f" {name.upper()} ")

    space = {} if kind == "joint_gp" else {"mesh": {"cutoff": 1000 * MESH["cutoff"]}}
    config = written(tmp_path, kind, untidy(samples()), space=space, covariates="mm + square + gear")
    fit = fitted(config)
    assert fit.converged
    # The priors on a Gaussian process's length-scales have units, though they hardly feel them here.
    tolerance = 1e-2 if "joint_gp" in kind else 1e-4
    assert fit.nll == pytest.approx(clean(kind).nll, abs=tolerance)
    found, expected = st.abundance_index(fit, untidy(cells())), st.abundance_index(clean(kind), cells())
    np.testing.assert_allclose(found["bias_corrected"], expected["bias_corrected"], rtol=tolerance)


def across_the_date_line():
    table = samples()
    plane = pyproj.Proj("+proj=laea +lon_0=180 +lat_0=52 +datum=WGS84 +units=km")
    table["lon"], table["lat"] = plane(table.pop("x").to_numpy(), table.pop("y").to_numpy(), inverse=True)
    assert table["lon"].min() < -179 < 179 < table["lon"].max()
    return table


@with_a_mesh
def test_a_projection_across_the_date_line_is_saved_with_the_run(tmp_path, kind, clean):
    space = {"coordinates": ["lon", "lat"], "crs": "auto"}
    fit = fitted(written(tmp_path, kind, across_the_date_line(), space=space), standard_errors=False)
    # The projection's centre, and so the mesh, differs a little from that of the clean fit.
    assert fit.nll == pytest.approx(clean(kind).nll, rel=0.01)
    fit.save(tmp_path / "run")
    (tmp_path / "samples.csv").unlink()
    west = fit.table[fit.table["lon"] < 0]
    again = st.load(tmp_path / "run").predict(west.assign(lon=west["lon"] + 360))
    pd.testing.assert_frame_equal(again, fit.predict(west), rtol=1e-4)


@with_a_mesh
def test_degrees_used_as_planar_draw_a_warning(tmp_path, kind):
    table = samples().eval("lon = -130 + x / 70\nlat = 52 + y / 110")
    space = {"coordinates": ["lon", "lat"], "mesh": {"cutoff": 0.4}}
    config = st.read_config(written(tmp_path, kind, table, space=space))
    table = config.recipe.prepare(config.table)
    with pytest.warns(SpatiotorchWarning, match="look like longitude and latitude"):
        config.build(table, progress=False).setup(table)


@pytest.mark.parametrize(
    ("kind", "year"),
    [("distribution", 2002), ("community", 2002), ("graphical", None), ("joint_gp", None)],
)
def test_a_year_or_species_of_only_zeros_is_flagged_in_the_index(tmp_path, kind, year):
    table = samples()
    table.loc[slice(None) if year is None else table["year"] == year, "cod"] = 0
    with pytest.warns((SpatiotorchWarning, ConvergenceWarning)) as caught:
        fit = fitted(written(tmp_path, kind, table))
    assert "only zeros" in str(caught[0].message)
    index = st.abundance_index(fit, cells())
    # Without a coefficient or a prior to take up the zeros, the fields must, and the fit may fail a check.
    assert fit.converged or kind in ("graphical", "community")
    assert (index["note"].str.contains("not converged") != fit.converged).all()
    expected = (index.get("species", "cod") == "cod") & (year is None or index["time"] == year)
    assert (index["note"].str.contains("only zeros") == expected).all()


@every_type
def test_a_model_composed_in_python_reloads_into_its_modules(tmp_path, kind, clean):
    config = st.read_config(written(tmp_path, kind, samples()))
    table = config.recipe.prepare(config.table)
    fit = copy.copy(clean(kind))
    fit.origin = None
    fit.save(tmp_path / "run")
    for loaded in (st.load(tmp_path / "run"), st.load(tmp_path / "run", config.recipe.build(table))):
        pd.testing.assert_frame_equal(loaded.predict(se=True), fit.predict(se=True), rtol=1e-6)
