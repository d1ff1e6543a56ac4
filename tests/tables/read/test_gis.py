"""GIS files that the field's own libraries wrote."""

import json
import sys
import zipfile

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
import xarray

import spatiotorch as st
from tests.surveys import small_survey

UTM = "EPSG:32609"


def write_features(path, shapes, crs=UTM, layer=None, **columns):
    values, kind = [np.asarray(cells) for cells in columns.values()], shapes[0].geom_type
    pyogrio.raw.write(path, shapely.to_wkb(shapes), values, list(columns), crs=crs, geometry_type=kind, layer=layer)
    return path


def write_raster(path, values, corner=(500_000, 5_700_000), size=2000, crs=UTM, nodata=-3.4e38):
    transform = rasterio.Affine(size, 0, corner[0], 0, -size, corner[1])
    about = {"height": values.shape[0], "width": values.shape[1], "count": 1, "dtype": "float32", "nodata": nodata}
    with rasterio.open(path, "w", driver="GTiff", crs=crs, transform=transform, **about) as raster:
        raster.write(values.astype("float32"), 1)
    return path


@pytest.mark.parametrize("name", ["hauls.gpkg", "hauls.shp", "hauls.geojson", "hauls.zip"])
def test_points_come_with_their_columns_and_crs(name, tmp_path):
    points = shapely.points([[500_000, 5_700_000], [501_000.5, 5_702_000]])
    path = tmp_path / name.replace(".zip", ".shp")
    write_features(path, points, code=np.array(["01E1", "10E0"], dtype=object), catch=[0.0, 2.5])
    if name.endswith(".zip"):
        parts = list(tmp_path.iterdir())
        with zipfile.ZipFile(path := tmp_path / name, "w") as archive:
            for part in parts:
                archive.write(part, part.name)
    table = st.read_table(path)
    expected = {"code": ["01E1", "10E0"], "catch": [0, 2.5], "x": [500_000, 501_000.5], "y": [5_700_000, 5_702_000]}
    assert table.to_dict("list") == expected
    assert table.attrs["crs"] == UTM


def test_polygons_in_degrees_have_their_area_on_the_ground(tmp_path):
    cell = shapely.box(179, 60, 180, 61)
    table = st.read_table(write_features(tmp_path / "cells.gpkg", [cell], "EPSG:4326"))
    area = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.segmentize(cell, 0.01))[0] / 1e6
    assert table["area_km2"].item() == pytest.approx(abs(area), rel=1e-5)


def test_several_layers_are_listed_and_one_is_chosen(tmp_path):
    for layer, x in (("spring", 1), ("autumn", 2)):
        path = write_features(tmp_path / "hauls.gpkg", [shapely.Point(x, 0)], layer=layer)
    with pytest.raises(st.InputError, match=r"spring.*autumn"):
        st.read_table(path)
    assert st.read_table(path, sheet="autumn")["x"].item() == 2


def test_a_raster_has_a_row_for_each_cell_with_data(tmp_path):
    table = st.read_table(write_raster(tmp_path / "depth.tif", np.array([[10, -3.4e38], [30, 40]])))
    assert table.to_dict("list") == {
        "depth": [10, 30, 40],
        "x": [501_000, 501_000, 503_000],
        "y": [5_699_000, 5_697_000, 5_697_000],
        "area_km2": [4, 4, 4],
    }


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_netcdf_has_a_row_for_each_cell_and_time(tmp_path):
    values = np.arange(12.0).reshape(2, 2, 3)
    values[:, 0, 0] = np.nan
    axes = {"year": [2001, 2002], "lat": [50.0, 51.0], "lon": [3.0, 4.0, 5.0]}
    xarray.Dataset({"sst": (list(axes), values)}, axes).to_netcdf(tmp_path / "sea.nc")
    table = st.read_table(tmp_path / "sea.nc")
    assert len(table) == 10
    assert table.query("year == 2002 and lat == 51 and lon == 4")["sst"].item() == 10
    assert table.query("lat == 50")["area_km2"].iloc[0] == pytest.approx(111.2 * 71.7, rel=0.01)


def test_without_the_extra_the_message_names_it_and_the_format(tmp_path, monkeypatch):
    path = write_raster(tmp_path / "depth.tif", np.ones((2, 2)))
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(st.InputError, match=r"GeoTIFF.*spatiotorch\[gis\]"):
        st.read_table(path)


def test_a_shapefile_without_its_other_files_says_so(tmp_path):
    path = write_features(tmp_path / "hauls.shp", [shapely.Point(1, 2)])
    path.with_suffix(".dbf").unlink()
    with pytest.raises(st.InputError, match=r"lacks its \.dbf"):
        st.read_table(path)


def test_a_grid_and_a_barrier_in_another_crs_are_moved_to_the_datas(tmp_path):
    hauls = small_survey()
    to_degrees = pyproj.Transformer.from_crs(UTM, "EPSG:4326", always_xy=True).transform
    lon, lat = to_degrees(500_000 + 20_000 * hauls.pop("x"), 5_700_000 + 20_000 * hauls.pop("y"))
    hauls = hauls.assign(lon=lon, lat=lat)
    land = shapely.box(530_000, 5_690_000, 545_000, 5_720_000)
    in_degrees = shapely.transform(shapely.segmentize(land, 500), lambda xy: np.column_stack(to_degrees(*xy.T)))
    (tmp_path / "land.geojson").write_text(json.dumps(in_degrees.__geo_interface__))
    raster = write_raster(tmp_path / "depth.tif", np.arange(12).reshape(3, 4) / 10, (500_000, 5_760_000), 20_000)
    cells = st.read_table(raster)
    lon, lat = to_degrees(cells["x"], cells["y"])
    cells = pd.DataFrame({"lon": lon, "lat": lat, "depth": cells["depth"].to_numpy(), "area_km2": 400.0})
    indices, on_land = [], []
    for barrier, grid in ((write_features(tmp_path / "land.gpkg", [land]), raster), (tmp_path / "land.geojson", cells)):
        keys = {"formula": "count ~ depth", "family": "poisson", "coordinates": ["lon", "lat"], "crs": "auto"}
        mesh = {"cutoff": 12, "barrier": {"path": str(barrier)}}
        fit = st.distribution.fit(hauls, mesh=mesh, progress=False, **keys)
        indices.append(st.abundance_index(fit, st.read_table(grid), area="area_km2")["estimate"])
        on_land.append(fit.model["spatial"].precision.base.on_land)
    assert on_land[0].any()
    np.testing.assert_array_equal(*on_land)
    np.testing.assert_allclose(*indices, rtol=1e-6)
