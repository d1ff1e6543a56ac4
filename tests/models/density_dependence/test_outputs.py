from pathlib import Path

import pandas as pd
import pytest

import spatiotorch as st
from spatiotorch.models.density_dependence import recipe as density_dependence
from spatiotorch.models.distribution import outputs as distribution
from spatiotorch.runs.inputs import RunInputs
from tests.crowding import growing_grid, growing_survey
from tests.runs.output_files import made, named

CONFIG = """\
data: {path: hauls.csv}
model:
  type: distribution
  formula: count ~ 0 + C(year) + depth
  family: poisson
  offset: log(effort)
  time: year
  mesh: {cutoff: 0.9}
  density_dependence: METHOD
grid: {path: grid.csv, area: area}
"""


def config_for(folder, method):
    growing_survey().to_csv(folder / "hauls.csv", index=False)
    growing_grid().to_csv(folder / "grid.csv", index=False)
    (folder / "config.yaml").write_text(CONFIG.replace("METHOD", method))
    return st.read_config(folder / "config.yaml")


def test_the_example_config_finds_the_spread():
    config = st.read_config(Path(__file__).resolve().parents[3] / "configs" / "density_dependence.yaml")
    fit = config.fit(progress=False)
    files = made(
        output for output in distribution.outputs(fit, RunInputs.of(fit)) if output.title == "Density dependence"
    )
    assert fit.converged
    both = "response_field projection area_abundance"
    assert set(files) == named(f"{both} response_correlation abundance_series", both)
    assert " ".join(files["response_correlation.csv"]) == "over estimate"
    assert files["response_correlation.csv"]["estimate"].item() < -0.5
    assert files["area_abundance.csv"]["effective_area"].is_monotonic_increasing
    assert len(files["projection.csv"]) == 3 * len(files["response_field.csv"]) == 300


@pytest.mark.parametrize("method", ["two_stage", "{method: lagrange, sd: 0.05}"])
def test_a_first_stage_is_counted_and_is_not_repeated_on_loading(method, tmp_path, monkeypatch):
    fit = config_for(tmp_path, method).fit(progress=False, fixed={"range": 2, "density_dependence.sd": 0.4})
    assert fit.record.factorizations > fit.posterior.joint.analysis.factorizations
    fit.save(tmp_path / "saved")
    monkeypatch.setattr(density_dependence, "fit", None)
    pd.testing.assert_frame_equal(st.load(tmp_path / "saved").predict(), fit.predict(), rtol=1e-6)


def test_a_misspelt_method_is_named(tmp_path):
    with pytest.raises(st.InputError, match="temporal_effect"):
        config_for(tmp_path, "temporal")
