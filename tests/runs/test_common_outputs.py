import io
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import spatiotorch as st
from spatiotorch.runs.common_outputs import outputs
from tests.analysis.dense import count_fit, delta_fit, exact_fit, species_fit
from tests.runs.output_files import made, named
from tests.surveys import small_grid


def listed(fit, grid=None):
    """Where a table and its figure share a name, the figure."""
    return {output.name: output.make for output in outputs(fit, SimpleNamespace(grid=grid))}


def test_a_survey_gets_every_output_and_its_grid_no_offset():
    fit, grid = count_fit(), small_grid()
    files = made(outputs(fit, SimpleNamespace(grid=grid)))
    assert set(files) == named(
        "predictions grid_predictions residuals covariate_effects",
        "mesh map map_se field_spatial field_spatiotemporal covariate_effects residual_qq residual_map",
    )
    assert {name: " ".join(table) for name, table in files.items() if name.endswith(".csv")} == {
        "predictions.csv": "year x y observed link link_se estimate se lower upper",
        "grid_predictions.csv": "year x y estimate se lower upper",
        "residuals.csv": "year x y observed expected residual",
        "covariate_effects.csv": "covariate value link link_se estimate se lower upper",
    }
    np.testing.assert_allclose(files["predictions.csv"]["estimate"], fit.predict()["estimate"])
    expected = fit.predict(grid.assign(year=2002, effort=1.0), se=True)
    np.testing.assert_allclose(files["grid_predictions.csv"].query("year == 2002")["se"], expected["se"], rtol=1e-6)


def test_each_species_has_its_own_maps():
    makers = listed(species_fit(), small_grid())
    assert {"map_1_hake", "map_2_cod", "field_spatial_2_cod", "residual_map_1_hake"} <= set(makers)
    for name in ("map_se_1_hake", "field_spatial_1_hake", "residual_map_1_hake", "covariate_effects"):
        makers[name]().savefig(io.BytesIO(), format="raw", dpi=20)
    assert len(makers["grid_predictions"]()) == 2 * 3 * 48


def test_two_predictors_and_exact_observations():
    assert sum(name.startswith("field_") for name in listed(delta_fit())) == 2
    table, _ = (o for o in outputs(delta_fit(), SimpleNamespace(grid=None)) if o.name == "covariate_effects")
    assert len(table.make()) == 100
    makers = listed(exact_fit())
    assert set(makers) == {"predictions", "residuals", "residual_qq"}
    predictions = makers["predictions"]()
    np.testing.assert_allclose(predictions["estimate"], predictions["observed"])


def test_a_community_maps_its_years_and_not_its_productivity():
    fit = st.load(Path(__file__).parents[1] / "fixtures" / "saved_runs" / "community")
    makers = listed(fit)
    name = next(name for name in makers if name.startswith("field_dynamics_1_"))
    assert name.replace("field_dynamics", "residual_map") in makers
    species, years = fit.table[fit.model.species].cat.categories[0], sorted(set(fit.table[fit.model.time]))
    assert [ax.get_title() for ax in makers[name]().axes[:-1]] == [f"{year}, {species}" for year in years]
