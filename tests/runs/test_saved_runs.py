"""Runs that another process saved, by scripts/saved_run_fixtures.py, and whose original files are gone."""

import dataclasses
import json
import typing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pydantic import BaseModel
from pydantic_core import to_jsonable_python

import spatiotorch as st
from spatiotorch.config.files import Files
from spatiotorch.config.model_types import MODEL_TYPES, recipe_class
from spatiotorch.config.sections import ConfigSettings
from spatiotorch.results.fit import Record
from spatiotorch.results.record import Check
from spatiotorch.results.saving_priors import PRIORS
from tests.projects import command

RUNS = Path(__file__).parents[1] / "fixtures" / "saved_runs"


@pytest.mark.parametrize(
    "kind", sorted({*MODEL_TYPES, *(path.parent.name for path in RUNS.glob("*/fit.json"))} - {"module"})
)
def test_a_saved_run_predicts_as_it_did(kind, tmp_path, monkeypatch):
    # Today's generator would make the same mesh again, and so hide that the saved one is no longer found.
    monkeypatch.setattr(Files, "remember", lambda files, key, make: files.arrays[key])
    expected = pd.read_csv(RUNS / kind / "predictions.csv")
    done = command("predict", RUNS / kind, RUNS / kind / "predictions.csv", "--out", tmp_path / "again.csv")
    assert done.code == 0, done.err
    again = pd.read_csv(tmp_path / "again.csv")
    links = [name for name in expected if "link" in name and not name.endswith("_se")]
    values, errors = [*links, "estimate"], [f"{name}_se" for name in links]
    assert links
    np.testing.assert_allclose(again[values], expected[values], rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(again[errors], expected[errors], rtol=1e-5)
    parameters = pd.read_csv(RUNS / kind / "parameters.csv", index_col="name")
    loaded = st.load(RUNS / kind).parameters.loc[parameters.index, ["estimate", "se"]]
    np.testing.assert_allclose(loaded, parameters, rtol=1e-5, atol=1e-8)


def defaults(annotation, place):
    """Each key that settings of this type allow, at any depth, with its default."""
    for inner in typing.get_args(annotation):
        yield from defaults(inner, place)
    if typing.get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            key = f"{place}.{field.alias or name}"
            plain = field.is_required() or not isinstance(field.default, BaseModel)
            yield key, "required" if field.is_required() else to_jsonable_python(field.default) if plain else {}
            yield from defaults(field.annotation, key)


def saved_names():
    classes = {"Record": Record, "Check": Check} | PRIORS
    names = {name: [field.name for field in dataclasses.fields(kind)] for name, kind in classes.items()}
    for kind in MODEL_TYPES:
        names.update(defaults(recipe_class(kind), kind))
    return names | dict(defaults(ConfigSettings, "config"))


def test_the_names_and_defaults_that_saved_runs_rely_on_are_kept():
    pinned, now = json.loads((RUNS / "names.json").read_text()), saved_names()
    assert now.pop("Record") == [*pinned.pop("Record"), "conventions"]
    assert now.pop("Check") == [*pinned.pop("Check"), "caveats"]
    assert {name: now.get(name, "gone") for name in pinned} == pinned
