import io
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

import spatiotorch as st
from spatiotorch.cli.outputs.common import outputs
from tests.analysis.dense import count_fit, delta_fit, exact_fit, species_fit
from tests.surveys import small_grid


def listed(fit, grid=None):
    every = list(outputs(fit, SimpleNamespace(grid=grid)))
    assert len({output.name for output in every}) == len(every)
    return {output.name: output.make for output in every}


def test_a_survey_gets_every_output_and_its_grid_no_offset():
    fit, grid = count_fit(), small_grid()
    made = {name: make() for name, make in listed(fit, grid).items()}
    tables = {name for name, value in made.items() if isinstance(value, pd.DataFrame)}
    assert tables == {"predictions", "grid_predictions", "residuals", "effects"}
    figures = ["mesh", "map", "map_se", "field_spatial", "field_spatiotemporal", "effect_curves", "residual_qq"]
    assert set(made) - tables == {*figures, "residual_map"}
    np.testing.assert_allclose(made["predictions"]["estimate"], fit.predict()["estimate"])
    expected = fit.predict(grid.assign(year=2002, effort=1.0), se=True)
    np.testing.assert_allclose(made["grid_predictions"].query("year == 2002")["se"], expected["se"], rtol=1e-6)


def test_each_species_has_its_own_maps():
    makers = listed(species_fit(), small_grid())
    assert {"map_1_hake", "map_2_cod", "field_spatial_2_cod", "residual_map_1_hake"} <= set(makers)
    for name in ("map_se_1_hake", "field_spatial_1_hake", "residual_map_1_hake", "effect_curves"):
        makers[name]().savefig(io.BytesIO(), format="raw", dpi=20)
    assert len(makers["grid_predictions"]()) == 2 * 3 * 48


def test_two_predictors_and_exact_observations():
    assert sum(name.startswith("field_") for name in listed(delta_fit())) == 2
    assert len(listed(delta_fit())["effects"]()) == 100
    makers = listed(exact_fit())
    assert set(makers) == {"predictions", "residuals", "residual_qq"}
    predictions = makers["predictions"]()
    np.testing.assert_allclose(predictions["estimate"], predictions["observed"])


def test_a_community_maps_its_years_and_not_its_productivity():
    fit = st.load(Path(__file__).parents[2] / "fixtures" / "saved_runs" / "community")
    makers = listed(fit)
    name = next(name for name in makers if name.startswith("field_dynamics_1_"))
    assert name.replace("field_dynamics", "residual_map") in makers
    species, years = fit.table[fit.model.species].cat.categories[0], sorted(set(fit.table[fit.model.time]))
    assert [ax.get_title() for ax in makers[name]().axes[:-1]] == [f"{year}, {species}" for year in years]
