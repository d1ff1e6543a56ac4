import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.patches import FancyArrowPatch

from spatiotorch import graphical as g
from spatiotorch.errors import InputError
from spatiotorch.models.graphical.plots import plot_curves, plot_surface
from tests.path_models import kelp_fit


def test_the_diagram_has_a_box_for_each_lagged_value_and_an_arrow_with_each_estimate():
    (ax,) = g.plot_paths(kelp_fit()).axes
    texts = [text.get_text() for text in ax.texts]
    assert {"kelp", "urchin", "kelp\nyear - 1", "urchin\nyear - 1"} <= set(texts)
    grazing = kelp_fit().parameters.loc["field.path[grazing]"]
    assert f"grazing\n{grazing.estimate:.3g} ± {grazing.se:.2g}" in texts
    assert sum(isinstance(patch, FancyArrowPatch) for patch in ax.patches) == 3


def test_names_are_not_parsed_as_mathematics():
    precision = g.PathPrecision(g.Coefficient("$\\a$") * g.Arrow("v", "$\\b$", "c"), g.Variables("v", ["$\\b$", "c"]))
    precision.setup(pd.DataFrame())
    figure = g.plot_paths(precision)
    # Text is parsed only when it is drawn.
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    assert r"\$\b\$" in [text.get_text() for text in figure.axes[0].texts]


def test_effects_have_a_panel_for_each_pair_that_paths_join():
    figure = g.plot_path_effects(g.path_effects(kelp_fit()))
    assert [ax.get_title() for ax in figure.axes] == ["urchin → urchin", "urchin → kelp", "kelp → kelp"]


def test_a_surface_puts_each_value_in_its_cell_whatever_the_order_of_rows():
    table = pd.DataFrame({"year": [2, 1, 2, 1], "age": [5, 5, 4, 4], "estimate": [4.0, 3, 2, 1]})
    np.testing.assert_array_equal(
        plot_surface(table, "year", "age").axes[0].collections[0].get_array(), [[1, 2], [3, 4]]
    )
    with pytest.raises(InputError, match="other columns in `by`"):
        plot_curves(table, "year")
