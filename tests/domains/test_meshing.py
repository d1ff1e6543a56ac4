import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

from spatiotorch.domains.knots import cluster_centres, distinct, thinned
from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError, SpatiotorchWarning, TooLargeError
from tests.domains.lattice import frame
from tests.shared import DATA, needs_shared

LAKE = shapely.Polygon([(0, 0), (10, 0), (10, 4), (6, 5), (6, 10), (0, 10)], [[(2, 2), (4, 2), (4, 4), (2, 4)]])


def survey(seed=0, n=300):
    return np.random.default_rng(seed).uniform(0, 10, (n, 2))


def in_lake(seed=0):
    points = survey(seed)
    return points[shapely.contains_xy(LAKE, points)]


def sides(mesh):
    corners = mesh.vertices[mesh.triangles]
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)


def smallest_angle(mesh):
    a, b, c = np.sort(sides(mesh), axis=1).T
    return np.degrees(np.arccos((b**2 + c**2 - a**2) / (2 * b * c))).min()


def outline(mesh):
    return shapely.coverage_union_all(shapely.polygons(mesh.vertices[mesh.triangles]))


@given(
    st.integers(0, 1000),
    st.sampled_from([{"cutoff": 0.3}, {"cutoff": 1.5}, {"knots": 25}, {"cutoff": 1.0, "max_edge": 1.5}]),
    st.floats(10, 30),
    st.floats(0.05, 8),
)
def test_angles_are_bounded_and_the_extension_is_kept(seed, density, angle, extension):
    points = np.random.default_rng(seed).normal(size=(200, 2)) @ [[3, 1], [0, 1]]
    mesh = Mesh.from_points(points, min_angle=angle, extension=extension, **density)
    assert smallest_angle(mesh) >= angle - 1e-6
    assert shapely.distance(outline(mesh).boundary, shapely.points(points)).min() == pytest.approx(extension)
    np.testing.assert_allclose(mesh.project(frame(points)) @ mesh.vertices, points, atol=1e-10)


@pytest.mark.parametrize(("density", "order"), [({"cutoff": 1}, 1), ({"knots": 40}, -1)])
def test_repeats_do_not_matter_nor_does_order_for_k_means(density, order):
    points = survey()
    first, second = (Mesh.from_points(rows, **density) for rows in (points, np.vstack([points[::order], points[:50]])))
    np.testing.assert_array_equal(first.vertices, second.vertices)
    np.testing.assert_array_equal(first.triangles, second.triangles)


def test_metres_give_the_mesh_of_kilometres():
    shift = np.array([400, 5000])
    kilometres = Mesh.from_points(survey() + shift, cutoff=1)
    metres = Mesh.from_points((survey() + shift) * 1000, cutoff=1000)
    assert metres.n_vertices == kilometres.n_vertices
    assert cdist(metres.vertices / 1000, kilometres.vertices).min(axis=1).max() < 1e-8


def test_cutoff_separates_knots_and_leaves_no_point_far():
    points = survey()
    knots = thinned(points, 1.0, 1000)
    assert pdist(knots).min() >= 1 > cdist(points, knots).min(axis=1).max()


def test_knots_are_the_means_of_their_points():
    points = distinct(survey())
    centres = cluster_centres(points, 20)
    nearest = cdist(points, centres).argmin(axis=1)
    np.testing.assert_allclose([points[nearest == k].mean(axis=0) for k in range(20)], centres)


def test_a_regular_design_keeps_its_stations():
    points = np.argwhere(np.ones((8, 6))) * 0.1
    for density in ({"cutoff": 0.1}, {"knots": 48}):
        assert cdist(points, Mesh.from_points(points, **density).vertices).min(axis=1).max() == 0


@given(st.integers(0, 1000), st.sampled_from([None, 0.5, 1.2]))
def test_the_mesh_is_the_boundary_with_its_hole(seed, max_edge):
    mesh = Mesh.from_points(in_lake(seed), cutoff=0.8, boundary=LAKE, max_edge=max_edge)
    assert outline(mesh).symmetric_difference(LAKE).area < 1e-9
    assert smallest_angle(mesh) >= 21
    assert sides(mesh).max() <= (max_edge or np.inf) + 1e-9
    with pytest.raises(InputError, match="outside the mesh"):
        mesh.project(frame([[3, 3]]))


def test_an_extension_covers_the_land_with_coarser_triangles_that_follow_the_shore():
    mesh = Mesh.from_points(in_lake(), cutoff=0.8, boundary=LAKE, max_edge=0.8, extension=4)
    triangles = shapely.polygons(mesh.vertices[mesh.triangles])
    wet = shapely.within(shapely.centroid(triangles), LAKE)
    assert shapely.area(triangles[wet]).sum() == pytest.approx(LAKE.area)
    assert sides(mesh)[wet].max() <= 0.8 + 1e-9
    assert sides(mesh)[~wet].max() > 2
    assert mesh.project(frame([[3, 3]])).sum() == pytest.approx(1)


def test_max_edge_holds_among_the_data_and_costs_few_vertices():
    points = survey()
    mesh = Mesh.from_points(points, cutoff=3, max_edge=0.3)
    inside = shapely.within(shapely.polygons(mesh.vertices[mesh.triangles]), shapely.MultiPoint(points).convex_hull)
    assert sides(mesh)[inside].max() <= 0.3
    assert sides(mesh)[inside].mean() > 0.24


@given(st.integers(0, 1000))
def test_no_extension_ends_at_the_convex_hull(seed):
    points = np.random.default_rng(seed).normal(5, 2, (100, 2))
    mesh = Mesh.from_points(points, cutoff=0.5, extension=0, min_angle=30)
    assert smallest_angle(mesh) >= 30 - 1e-6
    assert mesh.elements().mass.sum() == pytest.approx(shapely.MultiPoint(points).convex_hull.area)
    assert mesh.project(frame(points)).sum() == pytest.approx(len(points))


def test_a_transect_gets_a_mesh():
    points = np.outer(np.arange(30), [1, 0.5])
    assert smallest_angle(Mesh.from_points(points, cutoff=2)) >= 21
    with pytest.raises(InputError, match="one line"):
        Mesh.from_points(points, cutoff=2, extension=0)


def test_a_sharp_corner_is_owned_up_to():
    with pytest.warns(SpatiotorchWarning, match="sharp corner"):
        Mesh.from_points(survey(), cutoff=1, boundary=[[-1, -1], [150, -1], [-1, 13]])


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({}, InputError, "either"),
        ({"cutoff": 1, "knots": 9}, InputError, "either"),
        ({"cutoff": 0.001}, TooLargeError, "same units"),
        ({"cutoff": 1000}, InputError, "same units"),
        ({"cutoff": np.nan}, InputError, "positive distance"),
        ({"knots": 301}, InputError, "only 300 distinct"),
        ({"knots": 9.5}, InputError, "whole number"),
        ({"cutoff": 1, "max_edge": 0.001}, TooLargeError, "units"),
        ({"cutoff": 1, "extension": 5000}, InputError, "units"),
        ({"cutoff": 1, "extension": -1}, InputError, "zero or more"),
        ({"cutoff": 1, "min_angle": 40}, InputError, "at most 30"),
        ({"cutoff": 1, "boundary": LAKE}, InputError, "outside the boundary"),
        ({"cutoff": 1, "boundary": [[0, 0], [10, 10], [10, 0], [0, 10]]}, InputError, "Self-intersection"),
        ({"cutoff": 1, "boundary": shapely.box(0, 0, 1e9, 1e9)}, TooLargeError, "units"),
        ({"cutoff": 1, "boundary": LAKE.exterior}, InputError, "must be polygons"),
        ({"cutoff": 1, "boundary": "coast.csv"}, InputError, "does not exist"),
    ],
)
def test_bad_settings_are_refused(settings, error, message):
    with pytest.raises(error, match=message):
        Mesh.from_points(survey(), **settings)


@needs_shared
@pytest.mark.parametrize(
    ("name", "rows", "cutoff"), [("pcod", "hauls", 10), ("dogfish", "hauls", 10), ("yelloweye", "sets", 12)]
)
def test_meshes_are_like_fmeshers(name, rows, cutoff):
    points, grid = (pd.read_csv(DATA / name / f"{file}.csv")[["x", "y"]] for file in (rows, "grid"))
    theirs = Mesh.from_files(*(DATA / name / f"cutoff{cutoff}_{part}.csv" for part in ("vertices", "triangles")))
    ours = Mesh.from_points(points, cutoff=cutoff)
    our_knots, their_knots = (cdist(points, mesh.vertices).min(axis=1) < 1e-4 for mesh in (ours, theirs))
    np.testing.assert_array_equal(our_knots, their_knots)
    assert ours.n_vertices == pytest.approx(theirs.n_vertices, rel=0.15)
    our_cell, their_cell = (np.median(mesh.project(grid) @ mesh.elements().mass) for mesh in (ours, theirs))
    assert our_cell == pytest.approx(their_cell, rel=0.15)
