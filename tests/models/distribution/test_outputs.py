from pathlib import Path

import pandas as pd
import yaml

import spatiotorch as st
from spatiotorch.models.distribution.outputs import outputs
from tests.projects import command
from tests.runs.output_files import made_by, named
from tests.surveys import small_grid, small_survey

CONFIGS = Path(__file__).resolve().parents[3] / "configs"


def files_of(path):
    config = st.read_config(path)
    return made_by(outputs, config.fit(progress=False))


def test_the_example_recovers_the_simulated_trends():
    found = files_of(CONFIGS / "local_trends.yaml")
    tables = "local_trends trend_clusters trend_silhouettes trend_centres centre_of_gravity effective_area range_edges"
    assert set(found) == named(tables, "local_trends centre_of_gravity effective_area")
    assert (found["trend_clusters.csv"]["mean_trend"] > 0).tolist() == [False, True, False]
    assert found["trend_centres.csv"]["region"].unique().tolist() == [
        "whole grid",
        "below 150",
        "150 to 420",
        "420 and above",
    ]
    north = found["centre_of_gravity.csv"].query("along == 'y'")["estimate"]
    assert north.iloc[-1] < north.iloc[0] - 30


def written(folder, model, **grid):
    small_survey().to_csv(folder / "hauls.csv", index=False)
    small_grid().assign(side=lambda cells: cells["x"] < 2).to_csv(folder / "grid.csv", index=False)
    model = {"type": "distribution", "time": "year"} | model
    content = {"data": {"path": "hauls.csv"}, "grid": {"path": "grid.csv", **grid}, "model": model}
    (folder / "config.yaml").write_text(yaml.safe_dump(content))
    return folder / "config.yaml"


def test_regions_get_every_metric_even_without_a_mesh(tmp_path):
    model = {"formula": "count ~ s(depth, k = 4)", "family": "poisson", "spatial": False, "time_varying": [1]}
    found = files_of(written(tmp_path, model, region="side"))
    metrics = ["centre_of_gravity", "effective_area", "range_edges"]
    tables = "time_varying_coefficients " + " ".join(f"{name} {name}_by_region" for name in metrics)
    assert set(found) == named(tables, "centre_of_gravity effective_area")
    assert all("side" in found[f"{name}_by_region.csv"] for name in metrics)


def test_a_response_that_is_no_density_gets_only_the_trend(tmp_path):
    model = {"formula": "size ~ 1", "family": "gaussian", "mesh": {"cutoff": 0.8}, "spatially_varying": ["year - 2002"]}
    found = files_of(written(tmp_path, model))
    assert list(found) == ["local_trends.csv"]
    pd.testing.assert_frame_equal(
        found["local_trends.csv"][["x", "y"]].reset_index(drop=True), small_grid()[["x", "y"]]
    )


def test_each_of_several_trends_has_a_file_named_after_its_term(tmp_path):
    trends = ["(year - 2002) / 10", "center(year)"]
    model = {"formula": "size ~ 1", "family": "gaussian", "mesh": {"cutoff": 0.8}, "spatially_varying": trends}
    command("fit", written(tmp_path, model, area=1), "--out", tmp_path / "run")
    found = {path.name for path in (tmp_path / "run").glob("local_trends*")}
    assert found == named("local_trends_varying_year_-_2002_10 local_trends_varying_center_year")
