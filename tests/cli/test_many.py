import shutil

import pandas as pd
import pytest

import spatiotorch as st
from tests.projects import command, contents, fit_command, project, summary_of


def test_a_failure_stops_no_other_run_and_a_rerun_does_only_what_is_left(tmp_path):
    configs = [project(tmp_path, ("depth", "dept"), name="a.yaml"), project(tmp_path, name="b.yaml")]
    out = tmp_path / "runs"
    done = command("fit", *configs, "--out", out, "--no-figures")
    assert done.code == 2
    assert "a: There is no column 'dept'" in done.err
    assert pd.read_csv(out / "runs.csv")["status"].tolist() == ["failed", "converged"]

    before = contents(out / "b")
    project(tmp_path, ("1 + depth", "1"), name="a.yaml")
    assert command("fit", *configs, "--out", out, "--no-figures").code == 0
    assert contents(out / "b") == before
    assert pd.read_csv(out / "runs.csv")["aic"].tolist() == pytest.approx([summary_of(out / n)["aic"] for n in "ab"])

    shutil.rmtree(out / "a")
    project(tmp_path, ("0.8", "0.9"), name="b.yaml")
    done = command("fit", *configs, "--out", out, "--no-figures")
    assert (done.code, "`model.mesh.cutoff` changed" in done.err) == (2, True)
    assert contents(out / "b") == before
    assert summary_of(out / "a")["finished"]

    done = fit_command(configs[0], out, "--overwrite")
    assert (done.code, f"--out {out / 'a'}" in done.err) == (2, True)


def test_one_config_for_several_responses(tmp_path):
    config, out = project(tmp_path, ("count ~", "any_species ~")), tmp_path / "runs"
    done = fit_command(config, out, "--response", "cou*", "--response", "size")
    assert done.code == 2
    assert pd.read_csv(out / "runs.csv")[["run", "status"]].to_numpy().tolist() == [
        ["count", "converged"],
        ["size", "failed"],
    ]
    alone = st.read_config(project(tmp_path, name="alone.yaml")).fit(progress=False)
    assert st.load(out / "count").nll == pytest.approx(alone.nll)
    assert "no column 'ling'" in fit_command(config, out, "--response", "ling").err


def test_a_run_on_another_process_uses_relative_paths_rightly(tmp_path, monkeypatch):
    project(tmp_path, ("1 + depth", "1 + depth + x"))
    monkeypatch.chdir(tmp_path)
    assert fit_command("config.yaml", "runs", "--response", "count", "--workers", "2").code == 0
    assert st.load("runs/count").n_parameters == 5


def test_one_run_lies_in_the_folder_given_whatever_the_workers(tmp_path):
    config, run = project(tmp_path), tmp_path / "run"
    assert fit_command(config, run, "--workers", "2").code == 0
    assert "had finished already" in fit_command(config, run, "--resume").out


def test_configs_of_one_name_get_different_folders(tmp_path):
    configs = [project(tmp_path / name, ("poisson", "none")) for name in ("cod", "hake")]
    done = command("fit", *configs, configs[0], "--out", tmp_path / "runs")
    assert [line.split()[0] for line in done.out.splitlines()] == ["run", "cod_config", "hake_config"]


def test_a_table_of_salmon_runs_is_not_taken_for_the_overview(tmp_path):
    (tmp_path / "runs.csv").write_text("run,year,count\nspring,2003,12\n")
    done = fit_command(project(tmp_path), tmp_path, "--response", "count", "--overwrite")
    assert (done.code, "runs.csv" in done.err) == (2, True)
    assert "spring" in (tmp_path / "runs.csv").read_text()
