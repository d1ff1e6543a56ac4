import io

import numpy as np
import pandas as pd
import pytest

import spatiotorch as st
from spatiotorch.local_trends import plot_trends, summarise_trends, trend_field
from tests.models.recipes import built, field_covariance
from tests.surveys import quiet_fit, small_grid, small_survey

GRID = small_grid().assign(side=lambda grid: np.where(grid["x"] < 1.5, "west", "east"))


def survey(strength=0.5):
    """Density rises in the north and falls in the south."""
    table = small_survey(rows=300, years=range(2001, 2006))
    eta = 2 + strength * np.tanh(4 * (table["y"] - 1.5)) * (table["year"] - 2003)
    return table.assign(count=np.random.default_rng(0).poisson(np.exp(eta)))


def fitted(table, by="center(year)", family="poisson", **held):
    model = built(table, "count ~ 0 + C(year)", family, spatial=False, spatially_varying={"trend": by})
    return quiet_fit(model, table, fixed=held)


@pytest.fixture(scope="module")
def fit():
    return fitted(survey(), range=2)


@pytest.mark.parametrize(("by", "per_year"), [("year - 2002", 1), ("(2003 - year) / 10", -0.1)])
def test_the_trend_is_the_kriged_slope_per_year(by, per_year):
    table = small_survey(rows=60)
    model = built(table, "size ~ 0", spatial=False, spatially_varying=[by])
    fit = quiet_fit(model, table, fixed={"range": 2, "sd": 0.3, "dispersion": 0.5})
    prior = 0.3**2 * field_covariance(pd.concat([table, GRID]), 2)
    time = table.eval(by).to_numpy()
    cross = prior[60:, :60] * time
    weights = np.linalg.solve(prior[:60, :60] * np.outer(time, time) + 0.5**2 * np.eye(60), cross.T).T
    found = trend_field(fit, GRID)
    np.testing.assert_allclose(found["estimate"], per_year * weights @ table["size"], atol=1e-9)
    np.testing.assert_allclose(found["se"] ** 2, per_year**2 * np.diag(prior[60:, 60:] - weights @ cross.T), rtol=1e-7)


def test_the_summary_finds_north_and_south(fit):
    summary = summarise_trends(fit, GRID, area="area", breaks=[1.5], max_clusters=3)
    cells, clusters = summary.cells, summary.clusters
    assert (cells["cluster"] == 1 + (GRID["y"] > 1.5)).all()
    assert clusters[["cells", "from", "to"]].to_numpy().tolist() == [[24, 0.25, 1.25], [24, 1.75, 2.75]]
    assert np.diff(clusters["mean_trend"]) == pytest.approx(0.9, abs=0.15)
    assert summary.silhouettes["clusters"].tolist() == [1, 2, 3]
    yearly = np.array([fit.predict(GRID.assign(year=year))["estimate"] for year in range(2001, 2006)])
    np.testing.assert_allclose(cells["mean_density"], yearly.mean(0))

    north = GRID["y"] > 1.5
    for region, rows in {"whole grid": north | ~north, "below 1.5": ~north, "1.5 and above": north}.items():
        found = summary.centres[summary.centres["region"] == region]
        expected = st.centre_of_gravity(fit, GRID[rows], along="y", area="area")
        np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-6)
        np.testing.assert_allclose(found["share"], yearly @ (GRID["area"] * rows) / (yearly @ GRID["area"]))


def test_a_grid_that_lists_its_years_gives_the_same(fit):
    yearly = GRID.merge(pd.DataFrame({"year": range(2001, 2006)}), how="cross")
    first, second = (summarise_trends(fit, grid, by="side", along="x", max_clusters=3) for grid in (GRID, yearly))
    pd.testing.assert_frame_equal(first.centres, second.centres)
    pd.testing.assert_frame_equal(first.cells, second.cells.reset_index(drop=True))


def test_a_trend_without_variance_has_no_clusters():
    flat = fitted(survey(0).assign(count=np.resize([6, 7, 8, 7, 7, 6, 8], 300)), range=2)
    assert flat.parameters["note"]["trend.sd"] == "boundary"
    summary = summarise_trends(flat, GRID)
    assert summary.cells["cluster"].isna().all()
    assert summary.clusters["note"].tolist() == ["'trend' is estimated as zero"]
    assert "No clusters" in [ax.get_title() for ax in plot_trends(summary).axes]


def test_the_figure_comes_from_one_call(fit):
    figure = plot_trends(fit, GRID.assign(side=GRID["side"].replace("west", "$w^$")), by="side")
    figure.savefig(io.BytesIO())
    assert [ax.get_title() for ax in figure.axes[:4]] == [
        "Local trend",
        "Clusters",
        "Mean density",
        "Centre of gravity",
    ]
    whole = st.centre_of_gravity(fit, GRID, along="y")["estimate"]
    np.testing.assert_allclose(figure.axes[3].lines[0].get_ydata(), whole)


def test_each_part_of_a_delta_model_has_its_own_trend():
    table = survey().assign(count=lambda t: t["count"] * (t["depth"] < 0.5))
    held = {f"{part}.trend.{name}": 2 for part in ("encounter", "positive") for name in ("range", "sd")}
    fit = fitted(table, family="delta_gamma", **held)
    with pytest.raises(st.InputError, match=r"encounter\.trend, positive\.trend"):
        trend_field(fit)
    at_vertices = fit.latent("positive.trend")
    found = trend_field(fit, at_vertices, term="positive.trend")
    np.testing.assert_allclose(found[["estimate", "se"]], at_vertices[["estimate", "se"]], rtol=1e-5)


@pytest.mark.parametrize("by", ["depth", "center(year)^2"])
def test_other_varying_coefficients_are_no_trend(by):
    with pytest.raises(st.InputError, match="no local trend"):
        trend_field(fitted(survey(), by, range=2, sd=0.1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breaks": [34.5]}, "same units"),
        ({"breaks": [1], "by": "side"}, "only one"),
        ({"max_clusters": 0}, "at least 1"),
        ({"along": "latitude"}, "latitude"),
    ],
)
def test_bad_options(fit, options, message):
    with pytest.raises(st.InputError, match=message):
        summarise_trends(fit, GRID, **options)
