from pathlib import Path

import spatiotorch as st
from spatiotorch.models.joint_gp.outputs import outputs
from tests.runs.output_files import made_by, named


def test_a_run_has_the_tables_and_figures_of_a_joint_model():
    config = st.read_config(Path(__file__).parents[3] / "configs" / "joint_gp.yaml")
    files = made_by(outputs, config.fit(standard_errors=False, progress=False))
    assert set(files) == named(
        "response_curves correlations leave_one_out counts grid_counts",
        "response_curves correlations count_map_1_whitefish count_map_2_vendace count_map_3_filaments",
    )


def test_a_model_of_one_input_is_drawn_as_series(tmp_path):
    (tmp_path / "counts.csv").write_text("year,hare,lynx\n1,30,4\n2,47,6\n3,70,10\n4,77,35\n5,36,59\n6,21,42\n")
    (tmp_path / "config.yaml").write_text(
        "data: counts.csv\n"
        "model: {type: joint_gp, responses: [hare, lynx], family: poisson, starts: 1, terms: {time: {inputs: [year]}}}"
    )
    config = st.read_config(tmp_path / "config.yaml")
    files = made_by(outputs, config.fit(progress=False))
    assert set(files) == named("response_curves leave_one_out counts", "response_curves series")
