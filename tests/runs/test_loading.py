import errno
import json
import os
import shutil
import sys

import cloudpickle
import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.config.config import Config
from spatiotorch.config.files import Files
from spatiotorch.models.distribution.recipe import Distribution
from spatiotorch.nn.priors import Exponential, Reciprocal
from tests.projects import command, contents, fit_command, project
from tests.stand_in import StandIn
from tests.surveys import quiet_fit, small_grid, small_model, small_survey

ROWS = small_grid().assign(year=2002, effort=1.0)


def assert_same(loaded, fit, rows=ROWS):
    pd.testing.assert_frame_equal(loaded.table, fit.table, check_exact=True)
    pd.testing.assert_frame_equal(loaded.parameters, fit.parameters, rtol=1e-6)
    pd.testing.assert_frame_equal(loaded.predict(rows, se=True), fit.predict(rows, se=True), rtol=1e-6)
    assert loaded.record == fit.record


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(small_model(formula="1 + scale(depth)"), small_survey())


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(tmp_path / "fit")
    return tmp_path / "fit"


def test_a_composed_model_reloads_into_the_same_modules(fit, saved):
    model = small_model(formula="1 + scale(depth)")
    assert_same(st.load(saved, model), fit)
    assert not model.is_set_up
    assert sorted(path.suffix for path in saved.iterdir()) == [".json", ".safetensors"]
    assert_same(st.load(saved), fit)


def test_a_fit_reloads_onto_another_device(fit, saved):
    with StandIn() as stand_in:
        loaded = st.load(saved, small_model(formula="1 + scale(depth)"), device=stand_in.device)
        assert loaded.model.device.type != "cpu"
        assert_same(loaded, fit)
        loaded.save(saved, overwrite=True)
    assert_same(st.load(saved, fit.model), fit)


def test_reml_fixed_values_and_priors_come_back(tmp_path):
    options = {"reml": True, "fixed": {"spatial.sd": 0.5}, "priors": {"range": Reciprocal(Exponential(2))}}
    fit = quiet_fit(small_model(), small_survey(), **options)
    fit.save(tmp_path)
    loaded = st.load(tmp_path, small_model())
    assert_same(loaded, fit)
    assert loaded.model.total_log_prior().item() == pytest.approx(fit.nll - fit.objective)


def test_a_prior_that_is_code_is_missed_aloud(tmp_path):
    quiet_fit(small_model(), small_survey(), priors={"range": lambda value: -value}).save(tmp_path)
    with pytest.warns(st.SpatiotorchWarning, match="priors are not those"):
        st.load(tmp_path, small_model())


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"formula": "1 + scale(depth) + x"}, "has shape"),
        ({"formula": "1 + scale(x)"}, "only one of them estimates"),
        ({"formula": "1 + scale(depth)", "likelihood": nn.Tweedie()}, "only it has"),
        ({"formula": "1 + scale(depth)", "response": "present"}, "negative log likelihood is"),
    ],
)
def test_another_model_is_refused(saved, other, message):
    with pytest.raises(st.InputError, match=f"not the model that was saved.*{message}"):
        st.load(saved, small_model(**other))


def test_a_run_needs_none_of_its_files_and_can_be_saved_again(tmp_path):
    config = st.read_config(project(tmp_path / "project"))
    fit = config.fit(progress=False)
    fit.save(tmp_path / "first")
    shutil.rmtree(tmp_path / "project")
    st.load(tmp_path / "first").save(tmp_path / "second")
    loaded = st.load(tmp_path / "second")
    assert_same(loaded, fit)
    pd.testing.assert_frame_equal(loaded.origin.grid, config.grid)


def test_a_later_change_of_default_does_not_alter_a_saved_run(tmp_path, monkeypatch):
    class Later(Distribution):
        spatiotemporal: str = "iid"

    path = project(tmp_path)
    fit = st.read_config(path).fit(progress=False)
    fit.save(tmp_path / "fit")
    monkeypatch.setattr("spatiotorch.config.config.recipe_class", lambda _: Later)
    assert st.read_config(path).recipe.spatiotemporal == "iid"
    assert_same(st.load(tmp_path / "fit"), fit)


def test_each_term_keeps_its_own_mesh(tmp_path):
    small_survey().to_csv(tmp_path / "hauls.csv", index=False)
    space = {"inputs": ["x", "y"], "kernel": "matern32"}
    terms = {"fine": space | {"mesh": {"cutoff": 0.8}}, "coarse": space | {"mesh": {"cutoff": 2}}}
    model = {"type": "joint_gp", "responses": ["count"], "family": "poisson", "scalable": True, "starts": 1}
    config = Config({"data": "hauls.csv", "model": model | {"terms": terms}}, Files(tmp_path))
    table = config.prepare()
    sizes = {slot.name: slot.term.precision.size for slot in config.build(table).setup(table).slots}
    assert sizes["fine"] > sizes["coarse"]


def test_any_damage_is_found(fit, saved):
    rng = np.random.default_rng(0)
    for path, whole in contents(saved).items():
        digits = [
            at for at in range(len(whole) // 10, len(whole)) if path.suffix != ".json" or chr(whole[at]) in "2345"
        ]
        flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in rng.choice(digits, 5)]
        # The seventeenth digit of a number may not change it.
        flipped = [text for text in flipped if path.suffix != ".json" or json.loads(text) != json.loads(whole)]
        for damaged in [b"", b"[]", whole[: len(whole) // 2], *flipped, None]:
            path.unlink() if damaged is None else path.write_bytes(damaged)
            with pytest.raises(st.InputError, match="is damaged"):
                st.load(saved, fit.model)
        path.write_bytes(whole)
    (saved / "fit.json").write_bytes((saved / "fit.json").read_bytes().replace(b"\n", b"\r\n"))
    assert st.load(saved, fit.model).nll == fit.nll


def test_a_newer_format_and_a_wrong_folder_are_told_apart(saved, tmp_path):
    manifest = json.loads((saved / "fit.json").read_text())
    (saved / "fit.json").write_text(json.dumps(manifest | {"version": 99, "written_by": "9.0"}))
    for path, message in ((saved, "in format 99.*Upgrade"), (tmp_path, "no saved fit"), (saved / "x", "not exist")):
        with pytest.raises(st.InputError, match=message):
            st.load(path)


@pytest.mark.parametrize("room", [0, 2])
def test_a_full_disk_leaves_the_earlier_fit(fit, saved, monkeypatch, room):
    other, flushes = quiet_fit(fit.model, fit.table.iloc[:200]), iter(range(room))
    with pytest.raises(st.InputError, match="holds a saved fit already"):
        other.save(saved)

    def flush(_):
        if next(flushes, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", flush)
        with pytest.raises(st.InputError, match="the disk is full"):
            other.save(saved, overwrite=True)
    assert st.load(saved, fit.model).nll == fit.nll
    other.save(saved, overwrite=True)
    assert st.load(saved, fit.model).nll == other.nll
    assert len(list(saved.iterdir())) == 2


MODULE = """\
import pathlib
from spatiotorch import nn

pathlib.Path({marker!r}).touch()

class Counts(nn.Likelihood):
    def log_prob(self, y, eta):
        return y * eta - eta.exp() - (y + 1).lgamma()

def recent(table):
    return table[table["year"] > 2001]

def shifted(table):
    return table.assign(depth=table["depth"] - 1)

def build(table, files, group):
    terms = {{"fixed": nn.Fixed(files.text("terms.txt")), "by": nn.Field(nn.IID(group))}}
    return nn.LatentModel("count", Counts(), terms)
"""


def module_project(folder, model="{type: module, path: own.py, prepare: recent, options: {group: vessel}}"):
    config = project(folder)
    (folder / "own.py").write_text(MODULE.format(marker=str(folder.parent / "ran")))
    (folder / "terms.txt").write_text("1 + depth")
    config.write_text(f"data: hauls.csv\nmodel: {model}\n")
    return config


def test_a_users_module_runs_only_with_the_flag(tmp_path, monkeypatch):
    config, run, ran = module_project(tmp_path / "project"), tmp_path / "run", tmp_path / "ran"
    refused = fit_command(config, run)
    assert (refused.code, "--allow-code" in refused.err, ran.exists()) == (2, True, False)
    assert fit_command(config, run, "--allow-code").code == 0
    ran.unlink()
    shutil.rmtree(tmp_path / "project")
    for name in [name for name in sys.modules if name.startswith("spatiotorch_module_")]:
        monkeypatch.delitem(sys.modules, name)
    assert command("predict", run, "--out", tmp_path / "p.csv").code == 2
    assert not ran.exists()
    loaded = st.load(run, allow_code=True)
    assert ran.exists()
    assert len(loaded.table) == 160
    terms = {"fixed": nn.Fixed("1 + depth"), "by": nn.Field(nn.IID("vessel"))}
    assert loaded.nll == pytest.approx(quiet_fit(nn.LatentModel("count", nn.Poisson(), terms), loaded.table).nll)
    # A worker has no such file to import, so the class must travel with the model.
    assert b"lgamma" in cloudpickle.dumps(loaded.model)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("{type: module, path: own.py, function: make}", "has no function 'make'"),
        ("{type: module, path: own.py, options: {grup: vessel}}", "cannot be called as"),
        ("{type: module, path: gone.py}", "does not exist"),
    ],
)
def test_a_module_that_breaks_the_contract(tmp_path, model, message):
    with pytest.raises(st.InputError, match=message):
        st.read_config(module_project(tmp_path / "project", model), allow_code=True).fit()


def test_a_column_changed_under_its_own_name_draws_a_warning(tmp_path):
    path = module_project(tmp_path / "project", "{type: module, path: own.py, prepare: shifted}")
    config = st.read_config(path, allow_code=True)
    with pytest.warns(st.SpatiotorchWarning, match="changes the numbers in depth, but a grid"):
        config.recipe.prepare(config.table)
