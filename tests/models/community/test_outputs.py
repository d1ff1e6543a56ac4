from spatiotorch.models.community.outputs import outputs
from tests.communities import rank_one_fit
from tests.runs.output_files import made_by, named


def test_a_run_has_the_tables_and_figures_of_a_community():
    files = made_by(outputs, rank_one_fit())
    rows = {"interactions": 9, "eigenvalues": 3, "eigenvectors": 9, "stability": 12}
    assert set(files) == named(" ".join(rows), "interactions eigenvectors process_covariance log_density productivity")
    assert {name: len(files[f"{name}.csv"]) for name in rows} == rows
    assert all(figure.axes for name, figure in files.items() if name.endswith(".png"))
