from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from spatiotorch.cli.outputs.graphical import outputs
from spatiotorch.io.config import Config
from spatiotorch.models.files import Files
from tests.path_models import TREE


def made(fit, config):
    results = [(output.name, output.make()) for output in outputs(fit, config)]
    tables = {name: result for name, result in results if isinstance(result, pd.DataFrame)}
    return tables, {name for name, result in results if not isinstance(result, pd.DataFrame)}


def test_the_example_recovers_its_paths_and_fills_in_its_unsampled_years():
    config = st.read_config(Path(__file__).parents[3] / "configs" / "graphical.yaml")
    tables, figures = made(config.fit(progress=False), config)
    assert figures == {"graph", "path_effects", "imputed"}
    assert (abs(tables["paths"]["estimate"] - [0.7, 0.2]) < 2.5 * tables["paths"]["se"]).all()
    assert set(tables["imputed"].query("not observed")["year"]) == {2001, 2008, 2009, 2015, 2020}


SPREAD = {"a": {"place": "diffusion", "fixed": 0.5}, "b": {"year": "lag", "fixed": 0.5}}


@pytest.mark.parametrize(
    ("axes", "paths", "expected"),
    [
        (
            {"year": "ordered", "place": {"grid": ["x", "y"]}},
            SPREAD,
            {"graph", "path_effects", "displacement", "imputed"},
        ),
        ({"year": "ordered", "place": {"graph": "edges.csv"}}, SPREAD, {"graph", "path_effects", "displacement"}),
        ({"place": {"tree": "t.tre"}}, {"a": {"place": "ancestor", "fixed": 0.2}}, {"graph", "correlation_decay"}),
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
    tables, figures = made(config.fit(fixed=fixed, progress=False), config)
    assert figures == expected
    assert np.isfinite(tables["path_effects"]["estimate"]).all()
