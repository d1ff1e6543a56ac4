"""The scripts take minutes to run whole, so these only catch one that has fallen behind the library."""

import importlib
import json
import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest

from spatiotorch.models.joint_gp.simulate import simulate_coast

STUDIES = Path(__file__).parents[2] / "scripts" / "studies"


@pytest.fixture(autouse=True)
def beside_the_studies(monkeypatch):
    monkeypatch.syspath_prepend(STUDIES)


@pytest.mark.parametrize("name", sorted(path.name for path in STUDIES.glob("*.py") if path.stem != "running"))
def test_a_study_starts(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--help"])
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_path(str(STUDIES / name), run_name="__main__")
    assert capsys.readouterr().out.startswith("usage:")


def test_the_scores_of_a_joint_model_can_be_stored(monkeypatch):
    study = importlib.import_module("joint_gp_models")
    monkeypatch.setattr(study, "simulate_coast", lambda: simulate_coast(20, plant_share=1))
    result, by_species = json.loads(json.dumps(study.score((5, None, False), 0)))
    alone = pd.DataFrame(by_species).query("score == 'loo'")
    assert alone["log_density"].mean() == pytest.approx(result["loo"])
