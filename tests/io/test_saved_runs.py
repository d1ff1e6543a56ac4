"""Runs that another process saved, by scripts/saved_run_fixtures.py, and whose original files are gone."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from spatiotorch.io.config import TYPES
from tests.projects import command

RUNS = Path(__file__).parents[1] / "fixtures" / "saved_runs"


@pytest.mark.parametrize("kind", [kind for kind in TYPES if kind != "module"])
def test_a_saved_run_predicts_as_it_did(kind, tmp_path):
    expected = pd.read_csv(RUNS / kind / "predictions.csv")
    done = command("predict", RUNS / kind, RUNS / kind / "predictions.csv", "--out", tmp_path / "again.csv")
    assert done.code == 0, done.err
    again = pd.read_csv(tmp_path / "again.csv")
    np.testing.assert_allclose(again[["link", "estimate"]], expected[["link", "estimate"]], rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(again["link_se"], expected["link_se"], rtol=1e-5)
    parameters = pd.read_csv(RUNS / kind / "parameters.csv", index_col="name")
    loaded = st.load(RUNS / kind).parameters.loc[parameters.index, ["estimate", "se"]]
    np.testing.assert_allclose(loaded, parameters, rtol=1e-5, atol=1e-8)
