"""Grids as users hold them give the plain grid's total, or a note that says what is wrong."""

import numpy as np
import pandas as pd
import pytest
import torch

import spatiotorch as st
from spatiotorch import nn
from tests.surveys import quiet_fit, small_grid, small_model, small_survey


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(small_model(), small_survey())


def notes(fit, grid):
    return st.abundance_index(fit, grid, area="area")["note"].str


@pytest.mark.parametrize("form", [list, np.array, pd.Series, lambda area: torch.tensor(area.to_numpy())])
def test_areas_and_regions_may_be_vectors(fit, form):
    grid = small_grid().assign(side=lambda cells: (cells["x"] > 2).astype(int))
    given = st.abundance_index(fit, grid, area=form(grid["area"]), by=form(grid["side"]))
    np.testing.assert_allclose(given["estimate"], st.abundance_index(fit, grid, area="area", by="side")["estimate"])


def test_a_vector_of_another_length_or_order_is_refused(fit):
    grid = small_grid()
    with pytest.raises(st.InputError, match=r"has 3 values, but .* 48 rows"):
        st.abundance_index(fit, grid, area=[1, 2, 3])
    with pytest.raises(st.InputError, match="index differs"):
        st.abundance_index(fit, grid, area=grid["area"][::-1])


def test_no_area_is_said(fit):
    assert st.abundance_index(fit, small_grid())["note"].str.contains("as 1").all()


@pytest.mark.parametrize("name", ["fyear", "season"])
def test_a_grid_stacked_by_a_factor_without_a_mesh_gives_each_level_its_total(name):
    table = small_survey().assign(**{name: lambda rows: "y" + rows["year"].astype(str)})
    model = nn.LatentModel("count", nn.Poisson(), {"fixed": nn.Fixed(f"0 + {name}")}, time="year")
    grid = pd.concat([small_grid().assign(**{name: level}) for level in table[name].unique()])
    index = st.abundance_index(quiet_fit(model, table), grid, area="area")
    np.testing.assert_allclose(index["estimate"], table.groupby("year")["count"].mean() * grid["area"].sum() / 3, 1e-4)


@pytest.mark.parametrize("code", [-3.4e38, 3.4e38, -9999, 1e20])
def test_a_code_in_one_cell_is_named_with_its_own_row(fit, code):
    grid = small_grid()
    grid.loc[7, "depth"] = code
    assert notes(fit, grid).contains(r"'depth' is .* 7\b.*missing").all()


@pytest.mark.parametrize("factor", [1000, 1 / 1000, -1])
def test_a_covariate_in_other_units_is_noted_whichever_way_round(factor):
    table = small_survey().assign(depth=lambda rows: 100 + 30 * rows["x"])
    grid = small_grid().assign(depth=lambda cells: 100 + 30 * cells["x"])
    fit = quiet_fit(small_model(), table)
    assert not notes(fit, grid).contains("depth").any()
    assert notes(fit, grid.assign(depth=factor * grid["depth"])).contains("depth").all()


def test_coordinates_in_larger_units_are_noted(fit):
    assert notes(fit, small_grid().eval("x = x / 1000").eval("y = y / 1000")).contains("units of x and y").all()


def test_the_centre_of_gravity_crosses_the_date_line(fit):
    grid = small_grid().assign(east=lambda cells: 178 + cells["x"], lon=lambda cells: (cells["east"] + 180) % 360 - 180)
    centres = [st.centre_of_gravity(fit, grid, area="area", along=name)["estimate"] for name in ("east", "lon")]
    np.testing.assert_allclose(centres[0], centres[1] % 360)
