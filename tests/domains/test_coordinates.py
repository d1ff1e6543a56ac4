import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError, SpatiotorchWarning
from tests.domains.lattice import frame, lattice
from tests.shared import DATA, needs_shared


def positions(west, east, south, north, columns=("lon", "lat")):
    return frame(np.random.default_rng(0).uniform([west, south], [east, north], (80, 2)), columns)


def test_distances_hold_across_the_date_line():
    eastward = positions(174, 188, 50, 56)
    table = eastward.assign(lon=(eastward.lon + 180) % 360 - 180)
    mesh = Mesh.from_points(table, cutoff=100, crs="auto")
    assert "+proj=laea" in mesh.crs
    points = mesh.points(table)
    metres = pyproj.Geod(ellps="WGS84").line_lengths(table.lon.tolist(), table.lat.tolist())
    np.testing.assert_allclose(np.linalg.norm(np.diff(points, axis=0), axis=1), np.array(metres) / 1000, rtol=2e-3)
    np.testing.assert_allclose(mesh.points(eastward), points, atol=1e-8)
    np.testing.assert_array_equal(Mesh.from_arrays(mesh.to_arrays()).points(table[:1]), points[:1])


@pytest.mark.parametrize(
    "boundary",
    [
        [[173, 49], [-171, 49], [-171, 57], [173, 57]],
        shapely.MultiPolygon([shapely.box(173, 49, 180, 57), shapely.box(-180, 49, -171, 57)]),
    ],
)
def test_a_boundary_across_the_date_line_keeps_its_area(boundary):
    mesh = Mesh.from_points(positions(174, 188, 50, 56), cutoff=100, crs="auto", boundary=boundary)
    area, _ = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.box(3, 49, 19, 57).segmentize(0.05))
    assert mesh.elements().mass.sum() == pytest.approx(area / 1e6, rel=1e-4)


@pytest.mark.parametrize("crs", [32609, "EPSG:32609", "+proj=utm +zone=9 +datum=WGS84 +units=us-ft"])
def test_any_projection_gives_kilometres(crs):
    # Zone 9's central meridian meets the equator at an easting of 500 km.
    np.testing.assert_allclose(lattice(2, 2, crs=crs).points(frame([[-129, 0]])), [[500, 0]], atol=1e-9)


@needs_shared
def test_utm_matches_the_survey():
    hauls = pd.read_csv(DATA / "pcod" / "hauls.csv")
    mesh = Mesh.from_points(hauls[["longitude", "latitude"]], cutoff=20, crs="EPSG:32609")
    np.testing.assert_allclose(mesh.points(hauls), hauls[["x", "y"]], atol=1e-3)


@pytest.mark.parametrize(
    ("crs", "message"), [("auto", "name the projection"), (4326, "not planar"), ("x", "not a known")]
)
def test_unusable_projections(crs, message):
    with pytest.raises(InputError, match=message):
        lattice(2, 2, crs=crs)


@pytest.mark.parametrize("names", [("lat", "lon"), ("Latitude", "Longitude"), ("ShootLat", "ShootLong"), ("Y", "X")])
def test_names_say_that_the_latitude_comes_first(names):
    table = positions(3, 10, 54, 58)
    mesh = Mesh.from_points(table[["lat", "lon"]].set_axis(names, axis=1), cutoff=60, crs="auto")
    assert mesh.coordinates == names[::-1]
    ends = mesh.points(pd.DataFrame({names[0]: [56.0, 56.0], names[1]: [4.0, 9.0]}))
    assert np.linalg.norm(ends[0] - ends[1]) == pytest.approx(5 * 111.6 * np.cos(np.radians(56)), rel=5e-3)


def test_swapped_columns_and_a_far_projection_are_noticed():
    table = positions(-131, -127, 50, 53)
    with pytest.raises(InputError, match="longitude first"):
        Mesh.from_points(table[["lat", "lon"]].set_axis(["a", "b"], axis=1), cutoff=30, crs="auto")
    with pytest.warns(SpatiotorchWarning, match="distorts distances"):
        Mesh.from_points(table, cutoff=30, crs=3857)


@pytest.mark.parametrize(
    "table",
    [
        positions(-131, -127, 50, 53, "xy"),
        positions(-178, -158, 54, 62, "xy"),
        positions(150, 155, -35, -25, "xy"),
        positions(0, 5, 0, 5, ("Lon_DD", "Lat_DD")),
    ],
)
def test_degrees_used_as_planar_draw_one_warning(table):
    with pytest.warns(SpatiotorchWarning, match="crs: auto") as caught:
        Mesh.from_arrays(Mesh.from_points(table, knots=10).to_arrays())
    assert len(caught) == 1


@pytest.mark.parametrize(
    "table",
    [
        positions(0, 1, 0, 1, "xy"),
        positions(1, 90, 1, 90, "xy"),
        positions(10, 20, 10, 20, ("along", "lateral")),
        positions(100, 120, 40, 50, ("x_km", "y_km")),
        positions(300, 500, 5600, 5800),
    ],
)
def test_planar_coordinates_draw_none(table, recwarn):
    Mesh.from_points(table, knots=10)
    assert not recwarn
