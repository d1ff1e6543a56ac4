import numpy as np
import pandas as pd
import pytest
import torch

import spatiotorch as st
from spatiotorch import density_dependence as dd
from spatiotorch.results.grid import repeated
from tests.crowding import YEARS, growing_fit, growing_grid, growing_survey, plain_model, true_response
from tests.surveys import quiet_fit

GRID = growing_grid()
METHODS = ["temporal_effect", "two_stage", "lagrange"]


def on_grid(fit, term):
    values = fit.latent(term, se=False)["estimate"].to_numpy()
    return fit.model["spatial"].precision.project(GRID) @ values.reshape(-1, 9).T


@pytest.mark.parametrize("method", METHODS)
def test_the_response_field_and_its_standard_errors(method):
    fit = growing_fit(method)
    field, projection = (
        dd.response_field(fit, GRID),
        torch.tensor(fit.model["spatial"].precision.project(GRID).toarray()),
    )
    expected = fit.derive(lambda latent: projection @ latent["density_dependence"])
    np.testing.assert_allclose(field["estimate"], expected.value, atol=1e-10)
    np.testing.assert_allclose(field["se"], expected.se, rtol=1e-4)
    west_less_east = np.sign(1 - GRID["x"].to_numpy()) / 8
    found, se = (
        west_less_east @ field["estimate"],
        np.sqrt(west_less_east @ expected.covariance.numpy() @ west_less_east),
    )
    assert found > 0
    assert found == pytest.approx(west_less_east @ true_response(GRID["x"]), abs=3 * se)


@pytest.mark.parametrize("method", METHODS)
def test_the_term_is_the_response_times_the_series(method):
    fit, series = growing_fit(method), dd.abundance_series(growing_fit(method))
    part = fit.predict(repeated(GRID, "year", YEARS), terms=["density_dependence"], offset=False)["link"]
    np.testing.assert_allclose(
        part, np.outer(series["estimate"], on_grid(fit, "density_dependence")).ravel(), atol=1e-9
    )
    assert series["estimate"].mean() == pytest.approx(0, abs=1e-12)
    assert series["se"].isna().all() if method == "two_stage" else series["se"].between(0.01, 1).all()


def test_the_correlation_weights_cells_by_area():
    fit, copies = growing_fit("temporal_effect"), np.arange(len(GRID)) % 3
    expected = np.corrcoef(*(np.repeat(on_grid(fit, term), copies) for term in ("spatial", "density_dependence")))[0, 1]
    assert dd.response_correlation(fit, GRID.assign(area=copies), area="area") == pytest.approx(expected)
    assert expected < 0


def test_the_projection_is_the_papers_formula():
    fit = growing_fit("temporal_effect")
    b, means = fit.model["fixed"].coefficients.value.detach().numpy(), fit.latent("spatiotemporal")
    level = b[:5] + means.groupby("year")["estimate"].mean().to_numpy()
    low, high = level.min() - level.mean(), level.max() - level.mean()
    average = (
        b[:5].mean() + b[5] * GRID["depth"] + on_grid(fit, "spatial")[:, 0] + on_grid(fit, "spatiotemporal").mean(1)
    )
    slope = 1 + on_grid(fit, "density_dependence")[:, 0]
    expected = np.exp(average.to_numpy() + np.outer([low, (low + high) / 2, high], slope))
    projected = dd.project(fit, GRID, area="area", edge=0.3)
    np.testing.assert_allclose(projected["estimate"], expected.ravel(), rtol=1e-9)
    in_range = expected >= 0.3 * expected.max(axis=1, keepdims=True)
    np.testing.assert_array_equal(projected["in_range"], in_range.ravel())

    curve, area = dd.area_abundance(fit, GRID, area="area", edge=0.3, points=3), GRID["area"].to_numpy()
    np.testing.assert_allclose(curve["effective_area"], (expected @ area) ** 2 / (expected**2 @ area))
    np.testing.assert_allclose(curve["range_area"], in_range @ area)
    assert curve["effective_area"].is_monotonic_increasing


def test_projected_totals_span_the_index_under_two_stage():
    fit = growing_fit("two_stage")
    index, curve = st.abundance_index(fit, GRID, area="area")["estimate"], dd.area_abundance(fit, GRID, area="area")
    np.testing.assert_allclose(curve["total"].iloc[[0, -1]], [index.min(), index.max()], rtol=0.15)


def test_a_grid_with_times_may_be_in_any_order_but_must_be_whole():
    fit, cells = growing_fit("temporal_effect"), repeated(GRID, "year", YEARS).sample(frac=1, random_state=1)
    pd.testing.assert_frame_equal(dd.area_abundance(fit, cells, area="area"), dd.area_abundance(fit, GRID, area="area"))
    with pytest.raises(st.InputError, match="other cells, or none"):
        dd.project(fit, cells.iloc[1:])
    with pytest.raises(st.InputError, match="between 0 and 1"):
        dd.project(fit, GRID, edge=5)


def test_a_model_without_the_response_is_refused():
    with pytest.raises(st.InputError, match="no density-dependent response"):
        dd.response_field(quiet_fit(plain_model(), growing_survey(), standard_errors=False))


def test_figures_show_the_results():
    fit = growing_fit("temporal_effect")
    figure = dd.plot_response_field(fit, growing_fit("two_stage"))
    assert [ax.get_title() for ax in figure.axes[1:3]] == ["Response, temporal_effect", "Response, two_stage"]
    np.testing.assert_allclose(figure.axes[3].lines[0].get_ydata(), dd.abundance_series(fit)["estimate"])
    low = dd.project(fit, GRID, edge=0.3).query("abundance == 'low'")
    drawn = dd.plot_projection(fit, GRID, edge=0.3).axes[0].images[-1].get_array()
    assert 0 < (drawn[..., 3] > 0).sum() == low["in_range"].sum() < len(GRID)
    curve = dd.plot_area_abundance(fit, GRID).axes[0].lines[0]
    np.testing.assert_allclose(curve.get_ydata(), dd.area_abundance(fit, GRID)["effective_area"])
