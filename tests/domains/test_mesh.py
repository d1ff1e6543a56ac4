import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

from spatiotorch.domains.drawing import draw_field, draw_mesh
from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError
from tests.domains.lattice import dense_elements, frame, lattice, scattered
from tests.shared import DATA, needs_shared

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
HALVES = [[0, 1, 2], [0, 2, 3]]


@pytest.mark.parametrize("triangles", [HALVES, [[1, 2, 3], [1, 3, 4]], [[0, 2, 1], [0, 2, 3]]])
def test_triangles_end_up_zero_based_and_anticlockwise(triangles):
    assert Mesh(SQUARE, triangles).triangles.tolist() == HALVES


@pytest.mark.parametrize(
    ("vertices", "triangles", "message"),
    [
        (SQUARE, [[0, 1, 2], [0, 2, 4]], "out of range in row 2"),
        (SQUARE, [[0, 1, 2], [0, 2, -1]], "out of range"),
        (SQUARE, [[0, 1, 2.5]], "whole vertex numbers"),
        (SQUARE, [[0, 1, 2]], "belong to no triangle in row 4"),
        ([*SQUARE, [0, 0]], [[0, 1, 2], [4, 2, 3]], "repeated vertices in rows 1, 5"),
        ([*SQUARE, [2, 0]], [*HALVES, [0, 1, 4]], "no area in row 3"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "overlap"),
        (SQUARE, [*HALVES, [2, 1, 0]], "repeat"),
        ([[0, 0], [1, np.nan], [1, 1], [0, 1]], HALVES, "missing or infinite values in row 2"),
        (HALVES, SQUARE, "2 columns"),
        ([["a", "b"]], HALVES, "must be numbers"),
    ],
)
def test_faulty_meshes_are_refused(vertices, triangles, message):
    with pytest.raises(InputError, match=message):
        Mesh(vertices, triangles)


def test_mesh_is_immutable_and_survives_copying():
    vertices = np.array(SQUARE, dtype=float)
    mesh = Mesh(vertices, HALVES, coordinates=["längd", "bredd"], crs=32609)
    vertices[0] = 9
    assert copy.deepcopy(mesh) is mesh
    for same in (mesh, pickle.loads(pickle.dumps(mesh)), Mesh.from_arrays(mesh.to_arrays())):
        assert (same.vertices.tolist(), same.triangles.tolist()) == (SQUARE, HALVES)
        assert (same.coordinates, same.crs) == (("längd", "bredd"), "EPSG:32609")
        with pytest.raises(ValueError, match="read-only"):
            same.vertices[0] = 1
    with pytest.raises(AttributeError):
        mesh.crs = None


def test_extent_is_the_greatest_distance():
    mesh = Mesh([[0, 1], [2, 0], [4, 1], [2, 2]], HALVES)
    assert mesh.extent == 4


def test_files_as_r_writes_them(tmp_path):
    paths = tmp_path / "vertices.csv", tmp_path / "triangles.csv"
    paths[0].write_text('"","V1","V2","V3"\n"1",0,0,0\n"2",1,0,0\n"3",1,1,0\n"4",0,1,0\n')
    paths[1].write_text('"","V1","V2","V3"\n"1",1,2,3\n"2",1,3,4\n')
    mesh = Mesh.from_files(*paths)
    assert (mesh.vertices.tolist(), mesh.triangles.tolist()) == (SQUARE, HALVES)
    paths[1].write_text("a,b,c\n0,1,7\n")
    with pytest.raises(InputError, match=r"triangles\.csv.*out of range"):
        Mesh.from_files(*paths)


def test_vertex_columns_are_found_by_name():
    triangles = pd.DataFrame(HALVES, columns=list("abc"))
    table = frame(SQUARE).assign(id=range(4))[["id", "y", "x"]]
    assert Mesh.from_files(table, triangles, coordinates=("e", "n")).vertices.tolist() == SQUARE
    spelt = table[["y", "x"]].set_axis(["Y km", "X.km"], axis=1)
    assert Mesh.from_files(spelt, triangles, coordinates=("x_km", "y_km")).vertices.tolist() == SQUARE
    with pytest.raises(InputError, match="which columns"):
        Mesh.from_files(table.set_axis(list("pqr"), axis=1), triangles)


@given(st.integers(0, 1000))
def test_elements_match_a_loop_over_triangles(seed):
    mesh, rng = scattered(12, seed), np.random.default_rng(seed)
    chosen, (xx, xy, yy) = rng.random(len(mesh.triangles)) < 0.6, rng.normal(size=3)
    mass, stiffness = dense_elements(mesh, [[xx, xy], [xy, yy]], chosen)
    parts = mesh.elements(chosen)
    np.testing.assert_allclose(parts.mass, mass.diagonal(), atol=1e-14)
    np.testing.assert_allclose((xx * parts.xx + xy * parts.xy + yy * parts.yy).toarray(), stiffness, atol=1e-9)


@given(st.integers(0, 1000), st.sampled_from([0.0, 5e6]))
def test_linear_projection_matches_scipy(seed, shift):
    rng = np.random.default_rng(seed)
    vertices = np.vstack([SQUARE, rng.uniform(0.1, 0.9, (30, 2)), rng.normal(0.3, 0.01, (60, 2))]) * 1000
    mesh = Mesh(vertices + shift, Delaunay(vertices).simplices)
    points = np.vstack([rng.uniform(0, 1000, (200, 2)), rng.normal(300, 10, (200, 2))])
    values = rng.normal(size=len(vertices))
    expected = LinearNDInterpolator(vertices, values)(points)
    np.testing.assert_allclose(mesh.project(frame(points + shift)) @ values, expected, atol=1e-7)
    nearest = mesh.project(frame(points + shift), "nearest")
    np.testing.assert_array_equal(nearest @ values, values[cdist(points, vertices).argmin(axis=1)])


def test_vertices_edges_and_the_rounded_outline_are_inside():
    mesh = scattered(30)
    np.testing.assert_allclose(mesh.project(frame(mesh.vertices)).toarray(), np.eye(34), atol=1e-12)
    assert mesh.project(frame(mesh.vertices)).nnz == 34
    middles = mesh.vertices[mesh.triangles[:, :2]].mean(axis=1)
    np.testing.assert_allclose(mesh.project(frame(middles)).data, 0.5, atol=1e-12)
    beyond = np.array([[-4e-7, 0.3], [1 + 4e-7, 1 + 4e-7], [0.6, -4e-7]])
    np.testing.assert_allclose(mesh.project(frame(beyond)) @ mesh.vertices, beyond.clip(0, 1), atol=1e-12)


@pytest.mark.parametrize("method", ["linear", "nearest"])
def test_points_outside_are_an_error(method):
    mesh = Mesh(SQUARE[:3], HALVES[:1])
    with pytest.raises(InputError, match=r"2 of 3 points.*1, 2.*0.2 to 500 by 0.1 to 700.*0 to 1 by 0 to 1.*units"):
        mesh.project(frame([[0.5, 0.1], [0.2, 0.201], [500, 700]]), method)
    assert mesh.project(frame(np.empty((0, 2))), method).shape == (0, 3)


def test_bad_positions_and_methods_are_named():
    mesh = lattice(3, 3)
    with pytest.raises(InputError, match="'y'"):
        mesh.project(frame([[1, np.nan]]))
    with pytest.raises(InputError, match="'linear' or 'nearest'"):
        mesh.project(frame([[1, 1]]), "cubic")


@needs_shared
@pytest.mark.parametrize(
    ("folder", "name", "coordinates", "vertex"),
    [("community_sim", "counts", ("x", "y"), "site"), ("gulf_of_alaska", "hauls", ("x_km", "y_km"), "knot")],
)
def test_observations_land_on_their_own_knots(folder, name, coordinates, vertex):
    mesh = Mesh.from_files(
        DATA / folder / "mesh_vertices.csv", DATA / folder / "mesh_triangles.csv", coordinates=coordinates
    )
    table = pd.read_csv(DATA / folder / f"{name}.csv")
    np.testing.assert_array_equal(mesh.project(table, "nearest").indices, table[vertex])


def test_drawing():
    from matplotlib.figure import Figure

    mesh, ax = lattice(3, 4, coordinates=("east", "north")), Figure().subplots()
    artist = draw_field(ax, mesh, np.arange(12) - 2)
    draw_mesh(ax, mesh, points=mesh.vertices[:5])
    assert (artist.get_clim(), ax.get_xlabel(), ax.get_aspect()) == ((-9, 9), "east", 1)
    assert np.isnan(ax.lines[0].get_xdata()).sum() == 23
    assert draw_field(ax, mesh, np.arange(12) - 2, vmin=-3).get_clim() == (-3, 9)
    with pytest.raises(InputError, match="each of 12 vertices"):
        draw_field(ax, mesh, np.zeros(len(mesh.triangles) + 1))
