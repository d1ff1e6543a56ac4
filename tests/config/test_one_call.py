import inspect
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import shapely
import yaml

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.config.model_types import recipe_class
from spatiotorch.config.one_call import FitKeywords, GridKeywords
from tests.shared import DATA, REFERENCE, needs_shared

KINDS = ["distribution", "community", "graphical", "joint_gp"]
NEWICK = "(((a:1,b:1):1,(c:1.5,d:1.5):0.5):1,((e:0.5,f:0.5):2,(g:1,h:1):1.5):0.5);"


@pytest.fixture(scope="module")
def hauls():
    random = np.random.default_rng(1)
    table = pd.DataFrame(random.uniform(0, 100, (160, 2)), columns=["east", "north"])
    table["year"], table["vessel"] = np.resize([2020, 2021, 2022, 2023], 160), random.integers(6, size=160)
    link = 1 + np.sin(table["east"] / 20) + np.cos(table["north"] / 25) + random.normal(0, 0.4, 6)[table["vessel"]]
    return table.assign(cod=random.poisson(np.exp(link)), hake=random.poisson(np.exp(1 + link / 2)))


@pytest.fixture(scope="module")
def mesh(hauls):
    return st.Mesh.from_points(hauls[["east", "north"]], cutoff=18)


def from_yaml(folder, table, model):
    table.to_csv(folder / "data.csv", index=False)
    (folder / "model.yaml").write_text(yaml.safe_dump({"data": "data.csv", "model": model}, sort_keys=False))
    return st.read_config(folder / "model.yaml")


def objective(model, table):
    return st.Laplace(model, table)().item()


@pytest.mark.parametrize("kind", KINDS)
def test_the_keywords_are_the_recipes_keys_and_the_arguments_of_fit(kind):
    namespace, of_fit = getattr(st, kind), set(inspect.signature(st.fit).parameters) - {"model", "table"}
    keys = set(recipe_class(kind).model_fields) - {"type"} | {"table", *GridKeywords.__annotations__}
    assert set(FitKeywords.__annotations__) == of_fit
    assert set(inspect.signature(namespace.model).parameters) == keys
    assert set(inspect.signature(namespace.fit).parameters) == keys | of_fit
    assert [key for key in keys if key not in namespace.fit.__doc__] == []


def test_one_call_is_the_configs_fit_and_loads_without_its_objects(hauls, mesh, tmp_path):
    keys = {"formula": "cod ~ 0 + C(year)", "family": "poisson", "time": "year"}
    grid = hauls[["east", "north"]].head(30)
    fit = st.distribution.fit(hauls, mesh=mesh, grid=grid, area=np.arange(30), progress=False, **keys)
    model = {"type": "distribution", "coordinates": ["east", "north"], "mesh": {"cutoff": 18}} | keys
    assert fit.nll == pytest.approx(from_yaml(tmp_path, hauls, model).fit(progress=False).nll, abs=1e-8)
    fit.save(tmp_path / "run")
    loaded = st.load(tmp_path / "run")
    pd.testing.assert_frame_equal(loaded.predict(grid.assign(year=2021)), fit.predict(grid.assign(year=2021)))
    assert loaded.origin.grid[loaded.origin.config["grid"]["area"]].tolist() == list(range(30))


def test_a_model_takes_more_terms(hauls, mesh):
    keys = {"family": "poisson", "mesh": mesh}
    model = st.distribution.model(hauls, formula="cod ~ 1", **keys).add_term("boat", nn.Field(nn.IID("vessel")))
    whole = st.distribution.fit(hauls, formula="cod ~ 1 + (1 | vessel)", progress=False, **keys)
    assert st.fit(model, hauls, progress=False).nll == pytest.approx(whole.nll, abs=1e-6)


def test_a_model_of_a_wide_table_is_fitted_to_that_table(hauls, mesh, tmp_path):
    keys = {"responses": ["hake", "cod"], "family": "poisson", "time": "year", "interactions": "diagonal"}
    model = pickle.loads(pickle.dumps(st.community.model(hauls, mesh=mesh, **keys)))
    config = from_yaml(
        tmp_path, hauls, {"type": "community", "coordinates": ["east", "north"], "mesh": {"cutoff": 18}} | keys
    )
    long = config.prepare()
    assert objective(model, hauls) == pytest.approx(objective(config.build(long), long), abs=1e-8)
    assert model.prepare_table(long) is long


def test_joint_processes_in_one_call(hauls, tmp_path):
    keys = {"responses": ["cod", "hake"], "family": "nbinom2", "terms": {"east": {"inputs": ["east"]}}, "starts": 1}
    few = hauls.head(30)
    fit = st.joint_gp.fit(few, progress=False, **keys)
    assert fit.objective == pytest.approx(
        from_yaml(tmp_path, few, {"type": "joint_gp"} | keys).fit(progress=False).objective
    )


def test_a_tree_stands_for_its_file(tmp_path):
    table = pd.DataFrame({"species": list("abcdefgh"), "size": [0.1, 0.4, -0.3, -1.0, 2.0, 1.6, 0.9, 0.2]})
    keys, axis = {"formula": "size ~ 1", "family": "exact"}, {"process": "brownian"}
    tree = st.graphical.Tree.parse(NEWICK)
    fit = st.graphical.fit(table, axes={"species": axis | {"tree": tree}}, progress=False, **keys)
    (tmp_path / "tree.nwk").write_text(NEWICK)
    config = from_yaml(tmp_path, table, {"type": "graphical", "axes": {"species": axis | {"tree": "tree.nwk"}}} | keys)
    fit.save(tmp_path / "run")
    assert st.load(tmp_path / "run").nll == pytest.approx(config.fit(progress=False).nll)


def test_a_graph_or_its_edges_or_a_grid_stands_for_a_file():
    edges = pd.DataFrame({"from": range(9), "to": range(1, 10)})
    table = pd.DataFrame({"x": range(10), "z": np.random.default_rng(0).normal(size=10)})
    graphs = [{"graph": edges}, st.graphical.Graph.from_edges(edges), st.graphical.Graph.grid(table, ["x"])]
    keys = {"formula": "z ~ 1", "family": "exact", "paths": {"rho": {"x": "neighbours", "fixed": 0.4}}}
    first, *others = (objective(st.graphical.model(table, axes={"x": graph}, **keys), table) for graph in graphs)
    assert others == pytest.approx([first] * 2)


def test_a_shape_or_its_corners_is_a_barrier(hauls, mesh):
    land = shapely.box(40, -50, 60, 70)
    expected = nn.Barrier(mesh, land).on_land
    corners = pd.DataFrame(land.exterior.coords, columns=["east", "north"])
    for barrier in (land, corners, {"path": [land], "range_fraction": 0.2}):
        model = st.distribution.model(
            hauls, formula="cod ~ 1", family="poisson", mesh={"mesh": mesh, "barrier": barrier}
        )
        np.testing.assert_array_equal(next(m for m in model.modules() if isinstance(m, nn.Barrier)).on_land, expected)


def test_a_dictionary_is_a_config_that_shows_its_text_as_text(hauls, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hauls.to_csv("hauls.csv", index=False)
    model = {"type": "distribution", "formula": "cod ~ 1", "family": "poisson", "spatial": False}
    for data in ("hauls.csv", tmp_path / "hauls.csv", hauls):
        config = st.read_config({"data": {"path": data, "query": "year <2022"}, "model": model})
        assert len(config.table) == 80
    assert "cod ~ 1" in repr(config)
    assert "year &lt;2022" in config._repr_html_()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"famly": "poisson"}, "no argument `famly`. Did you mean `family`"),
        ({"family": nn.Poisson()}, "Name the family"),
        ({"coordinates": ["x", "y"]}, "the mesh was made with"),
        ({"spatiotemporal": "iid"}, "need `time`"),
        ({"anisotropy": "sure"}, "must be true or false"),
        ({"area": 4}, "Give the grid too"),
        ({"reml": True}, "Give it to spatiotorch.fit"),
    ],
)
def test_a_wrong_keyword_is_refused_in_its_own_words(hauls, mesh, keywords, message):
    with pytest.raises(st.InputError, match=message):
        st.distribution.model(hauls, **{"formula": "cod ~ 1", "family": "poisson", "mesh": mesh} | keywords)


def test_a_formula_in_place_of_the_table_is_refused():
    with pytest.raises(st.InputError, match="takes the table first"):
        st.distribution.fit("cod ~ 1", family="poisson")


@needs_shared
def test_the_pacific_cod_index_takes_five_lines_and_survives_a_new_process(tmp_path):
    folder, formula = DATA / "pcod", "density ~ 0 + C(year) + depth_scaled + depth_scaled2"
    hauls, grid = st.read_table(folder / "hauls.csv"), st.read_table(folder / "grid.csv")
    mesh = st.Mesh.from_files(folder / "cutoff10_vertices.csv", folder / "cutoff10_triangles.csv")
    fit = st.distribution.fit(hauls, formula=formula, family="tweedie", time="year", mesh=mesh, spatiotemporal="iid")
    index = st.abundance_index(fit, grid, area="area_km2")

    of_config = st.abundance_index(st.read_config(REFERENCE / "pcod_iid.yaml").fit(), grid, area="area_km2")
    pd.testing.assert_frame_equal(index, of_config, rtol=1e-9)
    fit.save(tmp_path / "run")
    script = (
        "import sys, spatiotorch as st\n"
        "st.abundance_index(st.load('run'), st.read_table(sys.argv[1]), area='area_km2').to_csv('index.csv')"
    )
    subprocess.run([sys.executable, "-c", script, folder / "grid.csv"], cwd=tmp_path, check=True)
    numbers = ["estimate", "bias_corrected", "log_se"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "index.csv")[numbers], index[numbers], rtol=1e-6)
