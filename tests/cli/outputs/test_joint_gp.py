from pathlib import Path

import spatiotorch as st
from spatiotorch.cli.outputs.joint_gp import outputs
from tests.cli.outputs.files import made, named


def test_a_run_has_the_tables_and_figures_of_a_joint_model():
    config = st.read_config(Path(__file__).parents[3] / "configs" / "joint_gp.yaml")
    files = made(outputs(config.fit(standard_errors=False, progress=False), config))
    assert set(files) == named(
        "response_curves correlations leave_one_out counts grid_counts",
        "response_curves correlations count_map_1_whitefish count_map_2_vendace count_map_3_filaments",
    )
