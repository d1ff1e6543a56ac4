import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import spatiotorch as st
from spatiotorch import nn
from tests.surveys import quiet_fit, small_grid, small_mesh, small_model, small_survey

GRID = small_grid().assign(side=lambda grid: np.where(grid["x"] < 1.5, "west", "east"))
METRICS = [st.centre_of_gravity, st.effective_area, st.range_edges]


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(small_model(), small_survey())


def by_autograd(fit, formula, year, cells):
    """The delta method on the formula itself, with the predictor written out."""
    projection = torch.tensor(small_mesh().project(cells).toarray())
    columns = {name: torch.tensor(cells[name].to_numpy()) for name in ("x", "y", "depth", "area")}

    def function(latent):
        intercept, slope = fit.model["fixed"].coefficients.value
        field = latent["spatial"] + latent["spatiotemporal"].reshape(3, -1)[[2001, 2002, 2004].index(year)]
        return formula(torch.exp(intercept + slope * columns["depth"] + projection @ field), columns)

    result = fit.derive(function)
    return pytest.approx([result.value.item(), result.se.item()], rel=1e-5)


def test_centres_by_region_along_any_column(fit):
    found = st.centre_of_gravity(fit, GRID, along=["y", "depth"], area="area", by="side")
    assert list(found) == ["time", "side", "along", "estimate", "se", "lower", "upper", "note"]
    assert len(found) == 12
    for row in found.itertuples():

        def centre(density, columns, name=row.along):
            return (density * columns["area"]) @ columns[name] / (density @ columns["area"])

        assert [row.estimate, row.se] == by_autograd(fit, centre, row.time, GRID[GRID["side"] == row.side])


def test_effective_areas_by_region_with_unequal_cells(fit):
    def occupied(density, columns):
        return (density @ columns["area"]) ** 2 / (density**2 @ columns["area"])

    for row in st.effective_area(fit, GRID, area="area", by="side").itertuples():
        assert [row.estimate, row.se] == by_autograd(fit, occupied, row.time, GRID[GRID["side"] == row.side])


def test_range_edges_match_the_spread_of_posterior_draws(fit):
    x, y = np.meshgrid(np.linspace(0.1, 3.9, 20), np.linspace(0.1, 2.9, 15))
    grid = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "year": 2002})
    grid["depth"] = np.random.default_rng(0).uniform(-1, 1, len(grid)) / 5 + np.cos(grid["x"]) + grid["y"] / 3
    generator = torch.Generator().manual_seed(0)
    draws = fit.posterior.sample_predictors(grid, 2000, generator, offset=False, parameters=True)[..., 0].exp().numpy()
    errors = []
    for row in st.range_edges(fit, grid, along=["x", "depth"], quantiles=[0.1, 0.5, 0.9], level=0.8).itertuples():
        values, place = np.unique(grid[row.along], return_inverse=True)
        borders = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
        shares = [np.cumsum([0, *np.bincount(place, draw / draw.sum())]) for draw in draws]
        edges = np.array([np.interp(row.quantile, below, borders) for below in shares])
        errors.append(abs(row.se / edges.std() - 1))
        assert [row.lower, row.upper] == pytest.approx(np.quantile(edges, [0.1, 0.9]), abs=0.6 * edges.std())
    assert np.median(errors) < 0.05
    assert max(errors) < 0.15


def test_a_bell_shaped_population_has_the_moments_and_quantiles_of_the_normal():
    x = np.linspace(-3, 5, 81)
    table = pd.DataFrame({"x": x, "count": np.round(1e7 * stats.norm.pdf(x, 1, 0.8))})
    model = nn.LatentModel("count", nn.Poisson(), {"fixed": nn.Fixed("x + I(x^2)")})
    fit, grid = quiet_fit(model, table), pd.DataFrame({"x": np.linspace(-4, 6, 1001)})
    assert st.centre_of_gravity(fit, grid, along="x")["estimate"].item() == pytest.approx(1, abs=1e-4)
    assert st.effective_area(fit, grid, area=0.01)["estimate"].item() == pytest.approx(1.6 * np.pi**0.5, abs=1e-4)
    edges = st.range_edges(fit, grid, along="x")
    np.testing.assert_allclose(edges["estimate"], stats.norm.ppf([0.025, 0.5, 0.975], 1, 0.8), atol=1e-4)
    with pytest.raises(st.InputError, match="Name the columns"):
        st.centre_of_gravity(fit, grid)


@pytest.mark.parametrize("metric", METRICS)
def test_splitting_cells_shuffling_them_and_streaming_change_nothing(fit, metric):
    pieces = np.resize([3, 9, 14], len(GRID))
    split = GRID.assign(area=GRID["area"] / pieces).loc[GRID.index.repeat(pieces)]
    split = pd.concat([split, GRID.assign(area=0, x=GRID["x"] + 0.1)]).sample(frac=1, random_state=0)
    expected = metric(fit, GRID, area="area", by="side")
    with pytest.warns(st.SpatiotorchWarning, match="more than once"):
        found = metric(fit, split, area="area", by="side", memory_mb=1e-3)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


@pytest.mark.parametrize("metric", METRICS)
def test_a_region_without_area_has_no_value_and_says_so(fit, metric):
    found = metric(fit, GRID, area="area * (side == 'east')", by="side")
    empty = found["side"] == "west"
    assert found.loc[empty, ["estimate", "se", "lower"]].isna().all(axis=None)
    assert found.loc[empty, "note"].str.startswith("total is zero").all()
    assert (found.loc[~empty, "se"] > 0).all()


def test_longitudes_run_on_across_the_date_line():
    table = small_survey().assign(x=lambda t: (t["x"] + 358) % 360 - 180, y=lambda t: t["y"] + 51)
    mesh = st.Mesh.from_points(table[["x", "y"]], cutoff=90, crs="EPSG:32660")
    model = nn.LatentModel("count", nn.Poisson(), {"fixed": nn.Fixed("1"), "spatial": nn.Field(nn.Matern(mesh))})
    fit = quiet_fit(model, table, fixed={"range": 150, "spatial.sd": 0.5})
    assert st.centre_of_gravity(fit, table)["estimate"].tolist() == pytest.approx([180, 52.5], abs=0.5)


def test_bad_requests(fit):
    with pytest.raises(st.InputError, match="strictly between"):
        st.range_edges(fit, GRID, quantiles=[2.5, 97.5])
    with pytest.raises(st.InputError, match="latitude"):
        st.centre_of_gravity(fit, GRID, along="latitude")
    with pytest.raises(st.InputError, match="Rename that column"):
        st.range_edges(fit, GRID.assign(quantile=1), by="quantile")
    with pytest.raises(st.InputError, match="Rename that column"):
        st.abundance_index(fit, GRID.assign(se=GRID["side"]), by="se")
    with pytest.raises(st.InputError, match="Expected a fit"):
        st.abundance_index(fit.model, GRID)
    signed = quiet_fit(nn.LatentModel("size - 1", nn.Gaussian(), {"fixed": nn.Fixed("depth")}), fit.table)
    with pytest.raises(st.InputError, match="is negative in"):
        st.effective_area(signed, GRID)


def test_totals_that_share_a_design_are_those_of_their_own():
    fit, grid = quiet_fit(small_model(), small_survey()), small_grid()
    other = grid.assign(depth=grid["depth"] + 1)
    calls = [(st.abundance_index, grid), (st.centre_of_gravity, grid), (st.abundance_index, other)]
    apart = [function(fit, cells, area=2.0) for function, cells in calls]
    with fit.posterior.keeping_design():
        for (function, cells), expected in zip(calls, apart, strict=True):
            pd.testing.assert_frame_equal(function(fit, cells, area=2.0), expected)
