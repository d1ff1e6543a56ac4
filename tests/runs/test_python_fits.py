"""A fit that never had a config gets a report, and the commands."""

import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from tests.projects import command
from tests.surveys import quiet_fit, small_grid, small_model, small_survey


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(small_model(), small_survey())


def test_the_report_leads_with_the_model_the_verdict_and_the_index(fit, tmp_path):
    page = st.report(fit, tmp_path / "report.html", grid=small_grid(), area="area").read_text()
    places = [
        page.index(mark, page.index("<body")) for mark in ("1 + depth", "onverged", "bias_corrected", "spatial.sd")
    ]
    assert places == sorted(places)
    assert "Centre of gravity" in page
    assert "Effective area" in page


def test_a_report_needs_the_name_of_a_page(fit, tmp_path):
    with pytest.raises(st.InputError, match="HTML"):
        st.report(fit, tmp_path)


def test_every_command_takes_the_folder(fit, tmp_path):
    fit.save(run := tmp_path / "run")
    fit.save(copy := tmp_path / "copy")
    small_grid().to_csv(grid := tmp_path / "grid.csv", index=False)
    for arguments in (
        ["index", run, grid, "--area", "area", "--out", tmp_path / "index.csv"],
        ["index", run, grid, "--area", "area", "--refine-mesh"],
        ["predict", run, "--out", tmp_path / "rows.csv"],
        ["simulate", run, "--out", tmp_path / "draws.csv"],
        ["cv", run, "--folds", 2],
        ["compare", run, copy],
        ["report", run, "--grid", grid, "--area", "area"],
    ):
        done = command(*arguments)
        assert done.code == 0, (arguments, done.err)
    expected = st.abundance_index(fit, small_grid(), area="area")["bias_corrected"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "index.csv")["bias_corrected"], expected, rtol=1e-6)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "rows.csv")["estimate"], fit.predict()["estimate"], rtol=1e-6)
    assert (run / "report.html").is_file()
    assert st.load(run).nll == pytest.approx(fit.nll)
