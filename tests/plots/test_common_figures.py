import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import LogNorm

import spatiotorch as st
from spatiotorch.plots.maps import cell_maps
from spatiotorch.plots.rasters import cell_raster, vertex_raster
from tests.analysis.dense import count_fit, species_fit
from tests.surveys import small_grid, small_mesh


def titles(figure):
    return [ax.get_title() for ax in figure.axes if ax.images or ax.get_title()]


def shown_at(raster, values, points):
    image, (left, right, bottom, top) = raster.image(values), raster.extent
    columns, rows = ((points - [left, bottom]) / [right - left, top - bottom] * image.shape[::-1]).astype(int).T
    return image[rows, columns]


@pytest.mark.parametrize("turn", [0, 0.4])
def test_cells_show_their_own_values_and_holes_stay_empty(turn):
    x, y = np.meshgrid(np.arange(12.0), 1.2 * np.arange(9))
    points = np.column_stack([x.ravel(), y.ravel()]) @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    island = (np.abs(x - 5) < 2) & (np.abs(y - 4.8) < 2)
    cells = np.random.default_rng(0).permutation(points[~island.ravel()])
    values, raster = np.arange(len(cells)), cell_raster(cells)
    np.testing.assert_array_equal(shown_at(raster, values, cells), values)
    assert np.isnan(shown_at(raster, values, points[[4 * 12 + 5]])).all()


def test_a_field_is_linear_in_each_triangle_and_cropped_to_the_samples():
    mesh, samples = small_mesh(), np.random.default_rng(0).uniform(1, 2, (200, 2))
    raster = vertex_raster(mesh, samples)
    np.testing.assert_allclose(shown_at(raster, mesh.vertices @ [1, -2], samples), samples @ [1, -2], atol=0.01)
    assert raster.extent == pytest.approx((1, 2, 1, 2), abs=0.2)


def test_panels_share_one_scale_and_a_zero_is_no_hole():
    points = small_grid()[["x", "y"]].to_numpy()
    first, second = np.geomspace(1, 100, len(points)), np.append(0, np.full(len(points) - 1, 1.0))
    figure = cell_maps({"a": (points, first), "b": (points, second)}, label="kg", log=True)
    a, b = (ax.images[0].get_array() for ax in figure.axes[:2])
    assert (b == a[0, 0]).all()
    assert (a[-1, -1] != a[0, 0]).any()


def test_dozens_of_panels_stay_legible():
    points = small_grid()[["x", "y"]].to_numpy()
    figure = cell_maps({str(year): (points, points[:, 0]) for year in range(1982, 2020)}, label="kg")
    assert figure.get_size_inches().max() < 13.5
    assert min(ax.get_position().width * figure.get_figwidth() for ax in figure.axes[:38]) > 1.3


def test_times_species_and_scales():
    fit, grid = count_fit(), small_grid()
    assert titles(st.plots.field_map(fit, "spatiotemporal", se=True, times=[2004, "2001"])) == ["2001", "2004"]
    assert isinstance(st.plots.prediction_map(fit, grid, times=2002).axes[-1]._colorbar.norm, LogNorm)
    figure = st.plots.prediction_map(species_fit(), grid, species="$hake$", times=2001)
    assert titles(figure) == [r"\$hake\$, 2001"]
    assert not isinstance(figure.axes[-1]._colorbar.norm, LogNorm)


def test_the_index_by_region_marks_noted_times():
    index = st.abundance_index(count_fit(), small_grid().assign(part=np.resize([r"$\north$", "south"], 48)), by="part")
    index.loc[0, ["note", "lower", "upper"]] = f"only zeros; {index['note'][0]}", np.nan, np.nan
    figure = st.plots.index_series(index)
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), index.query("part == 'south'")["bias_corrected"])
    marked, on_all = (text.get_text() for text in figure.legends[0].texts)
    assert (marked, "each cell counts as 1" in on_all) == ("only zeros", True)
    assert figure.axes[0].lines[-1].get_xdata().tolist() == [2001]


def test_the_qq_plot_pairs_sorted_residuals_with_normal_quantiles():
    dots = st.plots.residual_qq(pd.DataFrame({"residual": [2.0, -3.0]})).axes[0].lines[-1]
    np.testing.assert_allclose(dots.get_xydata(), [[-0.67449, -3], [0.67449, 2]], atol=1e-5)


def test_bad_requests():
    fit = count_fit()
    for draw, message in [
        (lambda: st.plots.field_map(fit, "fixed"), "not a field on a mesh"),
        (lambda: st.plots.field_map(fit, "spatial", times=2001), "does not differ by times"),
        (lambda: st.plots.prediction_map(fit, small_grid(), times=1999), "no year 1999"),
        (lambda: st.plots.residual_map(fit, st.residuals(fit)[:5]), "must be all"),
        (lambda: st.plots.index_series(fit.table), "abundance_index"),
        (lambda: st.plots.effect_curves(fit.table), "spatiotorch.covariate_effects"),
    ]:
        with pytest.raises(st.InputError, match=message):
            draw()
