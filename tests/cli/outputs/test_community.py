import pandas as pd

from spatiotorch.cli.outputs.community import outputs
from tests.communities import rank_one_fit


def test_a_run_has_the_tables_and_figures_of_a_community():
    made = {output.name: output.make() for output in outputs(rank_one_fit(), None)}
    tables = {name: len(table) for name, table in made.items() if isinstance(table, pd.DataFrame)}
    assert tables == {"interactions": 9, "eigenvalues": 3, "eigenvectors": 9, "stability": 12}
    assert all(figure.axes for name, figure in made.items() if name not in tables)
    assert len(made) == 9
