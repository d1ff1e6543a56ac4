from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from spatiotorch.config.config import Config
from spatiotorch.config.files import Files
from spatiotorch.models.graphical.outputs import outputs
from tests.path_models import TREE
from tests.runs.output_files import made_by, named


def test_the_example_recovers_its_paths_and_fills_in_its_unsampled_years():
    config = st.read_config(Path(__file__).parents[3] / "configs" / "graphical.yaml")
    files = made_by(outputs, config.fit(progress=False))
    assert set(files) == named("paths path_effects imputed", "paths path_effects imputed")
    assert (abs(files["paths.csv"]["estimate"] - [0.7, 0.2]) < 2.5 * files["paths.csv"]["se"]).all()
    assert set(files["imputed.csv"].query("not observed")["year"]) == {2001, 2008, 2009, 2015, 2020}


SPREAD = {"a": {"place": "diffusion", "fixed": 0.5}, "b": {"year": "lag", "fixed": 0.5}}


@pytest.mark.parametrize(
    ("axes", "paths", "expected"),
    [
        (
            {"year": "ordered", "place": {"grid": ["x", "y"]}},
            SPREAD,
            {"paths", "path_effects", "displacement", "imputed"},
        ),
        ({"year": "ordered", "place": {"graph": "edges.csv"}}, SPREAD, {"paths", "path_effects", "displacement"}),
        ({"place": {"tree": "t.tre"}}, {"a": {"place": "ancestor", "fixed": 0.2}}, {"paths", "correlation_decay"}),
    ],
    ids=["grid", "graph", "tree"],
)
def test_each_kind_of_axis_has_its_figures(axes, paths, expected, tmp_path):
    table = pd.DataFrame({"place": list("ABCD"), "x": [0, 0, 1, 1], "y": [0, 1, 0, 1]})
    table = table.merge(pd.DataFrame({"year": [1, 2, 3]}), how="cross")
    table.assign(value=np.random.default_rng(0).normal(size=12)).to_csv(tmp_path / "values.csv", index=False)
    (tmp_path / "edges.csv").write_text("from,to\nA,B\nB,C\nC,D\n")
    (tmp_path / "t.tre").write_text(TREE)
    model = {"type": "graphical", "response": "value", "family": "gaussian", "axes": axes, "paths": paths}
    config = Config({"data": {"path": "values.csv"}, "model": model}, Files(tmp_path))
    fixed = {"sd": 1, "dispersion": 1} | ({} if "year" in axes else {"theta": 1})
    files = made_by(outputs, config.fit(fixed=fixed, progress=False))
    assert set(files) == named("paths path_effects imputed" + " displacement" * ("year" in axes), " ".join(expected))
    if "year" in axes:
        assert " ".join(files["displacement.csv"]) == "year total estimate se lower upper"
    assert np.isfinite(files["path_effects.csv"]["estimate"]).all()


def test_species_that_match_no_tip_are_listed(tmp_path):
    (tmp_path / "values.csv").write_text("taxon,value\nA,1\nB,2\nZ,3\nZ,4\nD,0\nH,5\n")
    (tmp_path / "t.tre").write_text(TREE)
    axes, paths = {"taxon": {"tree": "t.tre", "unmatched": "drop"}}, {"a": {"taxon": "ancestor", "fixed": 0.2}}
    model = {"type": "graphical", "response": "value", "family": "gaussian", "axes": axes, "paths": paths}
    with pytest.warns(st.SpatiotorchWarning, match="match no tip"):
        config = Config({"data": "values.csv", "model": model}, Files(tmp_path))
    fit = config.fit(fixed={"sd": 1, "dispersion": 1, "theta": 1}, progress=False)
    assert made_by(outputs, fit)["unmatched_taxon.csv"].to_dict("list") == {"taxon": ["Z"], "rows": [2]}
