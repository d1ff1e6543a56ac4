import shutil
import subprocess
import sys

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


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("cutoff", "cutof"), "Did you mean `cutoff`?"),
        (("formula", "formla"), "Did you mean `formula`?"),
        (("formula: count ~ 1 + depth", "response: [count]"), "model.response"),
        (("{path: hauls.csv}", "{path: hauls.csv, family: poisson}"), "`model`"),
    ],
)
def test_a_fault_in_the_config_of_several_responses_is_told_once(tmp_path, change, message):
    done = fit_command(project(tmp_path, change), tmp_path / "runs", "--response", "count", "--response", "size")
    assert (done.code, done.err.count(message)) == (2, 1)


def test_workers_get_relative_paths_rightly_from_a_process_that_loads_no_torch(tmp_path):
    project(tmp_path, ("1 + depth", "1 + depth + x"))
    script = (
        "import sys\nfrom spatiotorch.cli.main import app\n"
        "assert app('fit config.yaml --out runs --no-figures --response count --workers 2'.split(), "
        "standalone_mode=False) == 0\n"
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert st.load(tmp_path / "runs" / "count").n_parameters == 5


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
