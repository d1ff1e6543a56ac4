"""Each command gives what the Python function behind it gives."""

import shutil

import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from tests.projects import command, fit_command, project
from tests.surveys import small_grid


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    assert fit_command(project(folder / "project"), folder / "depth").code == 0
    assert fit_command(project(folder / "project", ("1 + depth", "1")), folder / "flat").code == 0
    shutil.rmtree(folder / "project")
    return folder


@pytest.fixture(scope="module")
def fit(runs):
    return st.load(runs / "depth")


@pytest.fixture
def written(runs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        done = command(name, runs / "depth", *arguments, "--out", "out.csv", "--overwrite")
        assert done.code == 0, done.err
        return pd.read_csv("out.csv")

    return run


def test_predict(written, fit):
    np.testing.assert_allclose(written("predict", "--no-se")["estimate"], fit.predict()["estimate"])
    rows = small_grid().assign(year=[2004, 2001] * 24, effort=2.0, estimate="=mine")[::-1]
    rows.to_csv("new.csv", index=False, sep=";")
    table = written("predict", "new.csv", "--level", "0.5", "--read", "delimiter=;")
    np.testing.assert_allclose(table["upper"], fit.predict(rows, se=True, level=0.5)["upper"])
    assert set(table["input_estimate"]) == {"'=mine"}
    np.testing.assert_allclose(written("predict", "new.csv", "--no-offset")["estimate"] * 2, table["estimate"])
    on_grid = written("predict", "--on-grid", "--term", "spatial", "--query", "x < 2")
    assert on_grid["year"].value_counts().to_dict() == {2001: 24, 2002: 24, 2004: 24}
    np.testing.assert_allclose(on_grid["link"], fit.predict(on_grid, terms=["spatial"])["link"])


def test_index(written, runs):
    np.testing.assert_allclose(written("index")["upper"], pd.read_csv(runs / "depth" / "index.csv")["upper"])
    regions = pd.read_csv(runs / "depth" / "index_by_region.csv")
    np.testing.assert_allclose(written("index", "--by", "side")["estimate"], regions["estimate"])
    small_grid().to_csv("cells.csv")
    west = written("index", "cells.csv", "--query", "x < 2", "--area", "2 * area", "--no-bias-correct")
    np.testing.assert_allclose(west["estimate"], 2 * regions.query("side == 'west'")["estimate"])
    assert "bias_corrected" not in west


def test_a_query_may_choose_times_of_a_grid_that_has_none(written, runs):
    whole = pd.read_csv(runs / "depth" / "index.csv").query("time > 2001")
    numbers = ["time", "bias_corrected", "se"]
    np.testing.assert_allclose(written("index", "--query", "year > 2001")[numbers], whole[numbers])
    predicted = written("predict", "--on-grid", "--no-se", "--query", "year == 2002 and x < 2")
    assert predicted["year"].tolist() == [2002] * 24


def test_another_grid_is_told_whose_area_it_gets(runs, tmp_path):
    small_grid().to_csv(tmp_path / "cells.csv")
    assert "area is 'area', as in the config" in command("index", runs / "depth", tmp_path / "cells.csv").err


def test_cv(written, fit):
    table = written("cv", "--folds", "2", "--group", "vessel", "--seed", "3", "--rows-out", "rows.csv")
    scores = st.cross_validate(fit, 2, group="vessel", seed=3)
    assert table["fold"].tolist() == ["1", "2", "all"]
    np.testing.assert_allclose(table["log_density"], [*scores.by_fold["log_density"], scores.log_density])
    assert pd.read_csv("rows.csv")["line in file"].tolist() == list(range(2, 242))


@pytest.mark.parametrize("flags", [["--coordinates", "x,depth"], ["--coordinates", "x", "--coordinates", "depth"]])
def test_cv_places_blocks_by_the_columns_given(written, fit, flags):
    table = written("cv", "--folds", "2", "--block", "1", "--no-refit", *flags)
    scores = st.cross_validate(fit, 2, block=1, coordinates=["x", "depth"], refit=False)
    assert table["log_density"].iloc[-1] == pytest.approx(scores.log_density)


def test_compare(written, runs, fit):
    table = written("compare", runs / "flat", "--folds", "vessel", "--no-refit")
    assert table["model"].tolist() == ["depth", "flat"]
    assert table["delta_aic"][1] == pytest.approx(st.load(runs / "flat").aic - fit.aic)
    assert table["log_density"][0] == pytest.approx(st.cross_validate(fit, "vessel", refit=False).log_density)


def test_simulate(written, fit):
    table = written("simulate", "--draws", "2", "--latent", "prior", "--seed", "5", "--index-out", "truth.csv")
    made = st.simulate_responses(fit, draws=2, latent="prior", seed=5, grid=fit.origin.grid, area="area")
    second = table[table["draw"] == 2]
    np.testing.assert_array_equal(second["simulated"], made.response[1])
    np.testing.assert_allclose(second["depth"], fit.table["depth"])
    np.testing.assert_allclose(pd.read_csv("truth.csv")["index"], made.index["index"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["predict", "--out", "cells.csv"], "pass --overwrite"),
        (["predict", "--out", "nowhere/p.csv"], "there is no folder"),
        (["predict", "--out", "p.xlsx"], "written as CSV"),
        (["predict", "cells.csv", "--out", "p.csv"], "effort"),
        (["predict", "cells.csv", "--on-grid", "--out", "p.csv"], "not both"),
        (["index", "cells.csv", "--read", "shet=2"], "Did you mean `sheet`"),
        (["index", "cells.csv", "--read", "query=x < 2"], "--query"),
        (["index", "cells.csv", "--read", "missing=-9", "--read", "missing=-8"], "twice"),
        (["index", "--level", "95"], "level"),
        (["cv", "--folds", "1"], "folds"),
        (["compare", "--block", "2"], "Give --folds"),
        (["simulate", "--out", "a.csv", "--index-out", "a.csv"], "two different tables"),
    ],
)
def test_mistakes_exit_2(runs, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    small_grid().to_csv("cells.csv")
    done = command(arguments[0], runs / "depth", *arguments[1:])
    assert done.code == 2
    assert message in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["cells.csv"]
