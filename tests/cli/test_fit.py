import errno
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import spatiotorch as st
from spatiotorch.runs import listing
from spatiotorch.runs.file_names import file_name
from spatiotorch.runs.folder import RunFolder
from spatiotorch.runs.output import Output
from tests.projects import command, contents, fit_command, project, summary_of


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    assert fit_command(project(folder), folder / "run").code == 0
    return folder


@pytest.fixture
def config(first, tmp_path):
    """A project of its own whose `run` has finished."""
    shutil.copytree(first, tmp_path, dirs_exist_ok=True)
    return tmp_path / "config.yaml"


def test_a_run_has_the_numbers_of_the_fit(first):
    config, run = st.read_config(first / "config.yaml"), first / "run"
    fit, summary = config.fit(progress=False), summary_of(run)
    for key in ("objective", "nll", "aic", "n_parameters", "converged"):
        assert summary[key] == pytest.approx(getattr(fit, key))
    assert summary["factorizations"] == fit.record.factorizations
    assert summary["checks"]["hessian"]["status"] == "ok"
    assert min(summary["seconds"]["fit"], summary["seconds"]["index"]) > 0
    numbers = ["estimate", "se", "lower", "upper"]
    pd.testing.assert_frame_equal(pd.read_csv(run / "parameters.csv", index_col=0)[numbers], fit.parameters[numbers])
    index, regions = pd.read_csv(run / "index.csv"), pd.read_csv(run / "index_by_region.csv")
    columns = ["time", "bias_corrected", "log_se", *numbers]
    pd.testing.assert_frame_equal(index[columns], st.abundance_index(fit, config.grid, area="area")[columns])
    np.testing.assert_allclose(regions.groupby("time")["bias_corrected"].sum(), index["bias_corrected"])
    logged = EventAccumulator(str(run / "tensorboard")).Reload().Scalars("fit/objective")
    assert logged[-1].value == pytest.approx(fit.objective)
    assert not (run / "checkpoint.safetensors").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("offset", "ofset"), "Did you mean `offset`"),
        (("1 + depth", "1 + dept"), "no column 'dept' in hauls.csv"),
        (("count ~", "size ~"), "'size'"),
        (("1 + depth", "1 + catch"), "cannot predict on the `grid`. There is no column 'catch' in grid.csv"),
        (("area: area", "area: km2"), "no column 'km2'"),
        (("region: side", "region: stratum"), "no column 'stratum'"),
        ("fit: {fixed: {rnge: 1}}", "no parameter 'rnge'"),
    ],
)
def test_bad_input_exits_2_before_any_fitting(tmp_path, change, message):
    done = fit_command(project(tmp_path, change), tmp_path / "run")
    assert done.code == 2
    assert message in done.err
    assert not (tmp_path / "run").exists()


def test_an_index_in_cells_says_so_unless_it_was_asked_for(first, tmp_path):
    run, said = tmp_path / "run", "each cell counts as 1"
    done = fit_command(project(tmp_path, ("area: area, ", "")), run)
    assert (done.code, done.err.count(said), said in summary_of(run)["warnings"][0]) == (0, 1, True)
    for name in ("index.csv", "index_by_region.csv"):
        assert pd.read_csv(run / name)["note"].str.contains(said).all()
    cells = st.read_config(first / "config.yaml").grid.assign(year=2001)
    densities = st.load(first / "run").predict(cells, offset=False)["estimate"]
    assert pd.read_csv(run / "index.csv")["estimate"][0] == pytest.approx(densities.sum())
    assert said in command("index", run).out
    assert said in command("simulate", run, "--out", tmp_path / "a.csv", "--index-out", tmp_path / "b.csv").err
    assert said not in str(command("index", run, "--area", "area"))
    assert said not in fit_command(project(tmp_path, ("area: area", "area: 1")), run, "--overwrite").err
    assert said not in (run / "index.csv").read_text()


def test_a_fit_that_ran_out_of_steps_exits_3_and_can_be_given_more(first, tmp_path):
    run = tmp_path / "run"
    done = fit_command(project(tmp_path, "fit: {max_steps: 2}"), run)
    assert (done.code, summary_of(run)["converged"]) == (3, False)
    assert "NOT converge" in done.out
    assert command("index", run).code == 3
    done = command("predict", run, "--no-se", "--out", tmp_path / "predicted.csv")
    assert (done.code, done.err.count("converge")) == (3, 1)
    assert fit_command(project(tmp_path), run, "--resume").code == 0
    assert summary_of(run)["nll"] == pytest.approx(summary_of(first / "run")["nll"], abs=1e-6)
    assert summary_of(run)["steps"] < summary_of(first / "run")["steps"]


def test_more_steps_are_no_way_past_a_changed_file(tmp_path):
    run, hauls = tmp_path / "run", tmp_path / "hauls.csv"
    fit_command(project(tmp_path, "fit: {max_steps: 1}"), run)
    before = contents(run)
    pd.read_csv(hauls).eval("count = 2 * count").to_csv(hauls, index=False)
    done = fit_command(project(tmp_path), run, "--resume")
    assert (done.code, "hauls.csv changed" in done.err) == (2, True)
    assert contents(run) == before


def test_a_fit_saved_from_python_never_passes_for_the_run_in_its_folder(config, tmp_path):
    fit = st.load(tmp_path / "run")
    fit.save(tmp_path / "saved")
    done = fit_command(config, tmp_path / "saved", "--overwrite")
    assert (done.code, "saved from Python" in done.err) == (2, True)
    fit.save(tmp_path / "run")
    with pytest.raises(st.InputError, match="two fits"):
        st.load(tmp_path / "run")


def test_an_earlier_run_is_never_replaced_unasked(config, tmp_path):
    run = tmp_path / "run"
    (run / "notes.csv").write_text("mine")
    before = contents(run)
    assert "--overwrite" in fit_command(config, run).err
    assert fit_command(config, run, "--resume")[:2] == (0, f"This run had finished already.\nThe run is in {run}.\n")
    assert fit_command(project(tmp_path, ("depth", "dept"), name="b.yaml"), run, "--overwrite").code == 2
    other = project(tmp_path, (", region: side", ""), ("1 + depth", "1"), name="c.yaml")
    assert "`model.formula`, `grid.region` changed" in fit_command(other, run, "--resume").err
    (tmp_path / "hauls.csv").write_text((tmp_path / "hauls.csv").read_text().replace("Anne", "Anna"))
    assert "hauls.csv changed" in fit_command(config, run, "--resume").err
    assert contents(run) == before

    assert fit_command(other, run, "--overwrite").code == 0
    assert {path.name for path in run.glob("*.csv")} == {"index.csv", "parameters.csv", "notes.csv"}
    assert len(RunFolder(run).event_files()) == 1
    assert st.load(run).n_parameters == 3


def test_other_folders_and_files_are_left_alone(config, tmp_path):
    assert "is not empty" in fit_command(config, tmp_path).err
    assert "is a file" in fit_command(config, config).err
    with RunFolder(tmp_path / "run").claimed():
        assert "Another process" in fit_command(config, tmp_path / "run", "--overwrite").err
    grid = (tmp_path / "grid.csv").rename(tmp_path / "index.csv").read_bytes()
    done = fit_command(project(tmp_path, ("grid.csv", "index.csv")), tmp_path, "--overwrite")
    assert (done.code, (tmp_path / "index.csv").read_bytes()) == (1, grid)

    summary = summary_of(tmp_path / "run")
    summary["outputs"].append({"file": "../hauls.csv", "error": None})
    RunFolder(tmp_path / "run").write_summary(summary)
    RunFolder(tmp_path / "run").remove_derived([])
    assert (tmp_path / "hauls.csv").exists()


def test_resume_makes_what_is_missing_without_fitting_again(config, tmp_path):
    run = tmp_path / "run"
    model, index = contents(run / "model"), pd.read_csv(run / "index.csv")
    (run / "index.csv").unlink()
    assert fit_command(config, run, "--resume").code == 0
    pd.testing.assert_frame_equal(pd.read_csv(run / "index.csv"), index)
    assert contents(run / "model") == model
    next((run / "model").glob("arrays*")).write_bytes(b"")
    assert "is damaged" in fit_command(config, run, "--resume").err


def test_resume_compares_what_a_config_means_and_not_how_it_is_written(config, tmp_path):
    changes = ("{path: hauls.csv}", "hauls.csv"), ("  time:", "  spatial: yes\n  time:"), "fit: {reml: false}"
    assert "had finished already" in fit_command(project(tmp_path, *changes), tmp_path / "run", "--resume").out


def test_a_damaged_checkpoint_only_costs_the_steps(tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "checkpoint.safetensors").write_bytes(b"\0" * 64)
    done = fit_command(project(tmp_path), tmp_path / "run", "--resume")
    assert (done.code, "starts from the beginning" in done.err) == (0, True)
    assert "is damaged" in summary_of(tmp_path / "run")["warnings"][0]


def test_a_disk_that_fills_after_the_fit_loses_nothing(first, tmp_path, monkeypatch):
    config, run, flush = project(tmp_path), tmp_path / "run", os.fsync

    def until_saved(descriptor):
        if (run / "model" / "fit.json").exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        flush(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", until_saved)
        done = fit_command(config, run)
    assert done.code == 2
    assert "the disk is full" in done.err
    assert "The fit itself is saved" in done.err
    assert fit_command(config, run, "--resume").code == 0
    assert summary_of(run)["nll"] == pytest.approx(summary_of(first / "run")["nll"])


@pytest.mark.usefixtures("first")
def test_a_disk_that_fills_during_the_fit_is_told_plainly(tmp_path, monkeypatch):
    # The limit is on every file of the process: an earlier fit has compiled the loops, and no bytecode is written.
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    resource = pytest.importorskip("resource")
    config, limits = project(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1500, limits[1]))
    try:
        done = fit_command(config, tmp_path / "run")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert done.code == 2
    assert done.err.splitlines()[-1].startswith("Error: Cannot write")
    assert "Traceback" not in done.err
    assert fit_command(config, tmp_path / "run", "--resume").code == 0


def test_one_output_that_fails_loses_no_other(config, tmp_path, monkeypatch):
    def outputs(fit, config):
        yield Output("broken", "A broken one", "", lambda: 1 / 0)
        yield Output("../cod/hake", "Text", "", lambda: pd.DataFrame({"name": ["=1+1"]}))
        yield Output("blank", "Blank", "", Figure)
        raise KeyError("no more")

    monkeypatch.setattr(listing, "importlib", SimpleNamespace(import_module=lambda _: SimpleNamespace(outputs=outputs)))
    done, run = command("report", tmp_path / "run"), tmp_path / "run"
    assert done.code == 0
    for text in (done.err, (run / "report.html").read_text(encoding="utf-8")):
        assert "A broken one. ZeroDivisionError" in text
        assert "no more" in text
    assert (run / "cod_hake.csv").read_text().split() == ["name", "'=1+1"]
    assert (run / "figures" / "blank.png").read_bytes().startswith(b"\x89PNG")
    assert not RunFolder(run).is_finished(figures=True)


def test_file_names_are_safe_and_distinct():
    names = []
    for text in ("Cod", "cod", "a/b", "..", "NUL", "Größe"):
        names.append(file_name(text, names))
    assert names == ["Cod", "cod_2", "a_b", "unnamed", "_NUL", "Größe"]


def test_help_loads_nothing_heavy():
    names = ["fit", "predict", "index", "cv", "compare", "simulate", "report", "init", "demo"]
    script = (
        "import sys\nfrom spatiotorch.cli.main import app\n"
        f"for name in {names}: app([name, '--help'], standalone_mode=False)\n"
        "assert not {'numpy', 'pandas', 'torch', 'rich'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.count("Usage:") == len(names)


def test_the_index_is_printed_and_written_before_any_figure_is_drawn(tmp_path, monkeypatch):
    seen, save = [], Figure.savefig

    def noting(figure, *arguments, **options):
        files = [(tmp_path / "run" / name).exists() for name in ("index.csv", "index_by_region.csv")]
        seen.append(all(files) and "bias_corrected" in sys.stdout.getvalue())
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", noting)
    assert fit_command(project(tmp_path), tmp_path / "run", "--figures").code == 0
    assert set(seen) == {True}


def test_a_run_without_figures_imports_only_what_it_uses_and_leaves_garbage_collection_alone(tmp_path):
    code = f"""
import gc, sys
from spatiotorch.cli.main import main
before = gc.get_threshold(), gc.get_freeze_count()
try:
    main(["fit", {str(project(tmp_path))!r}, "--out", {str(tmp_path / "run")!r}, "--no-figures"])
except SystemExit as exit:
    assert not exit.code
assert before == (gc.get_threshold(), gc.get_freeze_count()) and gc.isenabled()
assert not (found := {{"matplotlib", "lightning", "torch._dynamo", "scipy.interpolate"}} & set(sys.modules)), found
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
