import math

import numpy as np
import pytest
import shapely
import torch

from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.nn.precisions.barrier import Barrier
from spatiotorch.nn.precisions.matern import Matern
from tests.domains.lattice import dense_elements, frame, lattice, scattered


def test_matches_the_equation_of_the_paper():
    mesh, ranges = scattered(40), (0.6, 0.6 * 0.2)
    barrier = Barrier(mesh, shapely.box(0.3, -1, 0.6, 0.7), range=0.6, range_fraction=0.2)
    x, y = mesh.vertices[mesh.triangles].mean(axis=1).T
    land = (x > 0.3) & (x < 0.6) & (y < 0.7)
    parts = [dense_elements(mesh, chosen=chosen) for chosen in (~land, land)]
    operator = sum(c + r**2 / 8 * g for r, (c, g) in zip(ranges, parts, strict=True))
    noise = sum(math.pi / 2 * r**2 * c for r, (c, _) in zip(ranges, parts, strict=True))
    expected = operator @ np.linalg.solve(noise, operator)
    np.testing.assert_allclose(barrier.to_scipy().toarray(), expected, atol=1e-11 * expected.max())
    assert barrier.logdet().item() == pytest.approx(np.linalg.slogdet(expected)[1], abs=1e-8)
    root = barrier.colour(torch.eye(44, dtype=torch.float64))
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(expected), atol=1e-8)


def test_correlation_goes_round_a_peninsula():
    mesh = lattice(25, 25)

    def correlation(precision, *places):
        picks = torch.tensor(precision.project(frame(places)).toarray())
        covariance = picks @ precision.solve(picks.T.contiguous())
        return (covariance[0, 1] / covariance.diag().prod().sqrt()).item()

    barrier, plain = Barrier(mesh, shapely.box(11, 0, 13, 16), range=12), Matern(mesh, range=12)
    base, tip, beyond = (correlation(barrier, [10, y], [14, y]) for y in (3, 15, 23))
    assert correlation(plain, [10, 3], [14, 3]) > 0.6
    assert base < 0.03
    assert base + 0.2 < tip < beyond - 0.1
    assert beyond == pytest.approx(correlation(plain, [10, 23], [14, 23]), abs=0.03)


@pytest.mark.parametrize("land", [[], shapely.box(500, 500, 600, 600)])
def test_without_land_it_is_the_matern_and_says_so(land):
    mesh = scattered(20)
    with pytest.warns(SpatiotorchWarning, match="does nothing"):
        barrier = Barrier(mesh, land)
    assert torch.equal(barrier.values(), Matern(mesh).values())
    assert barrier.logdet() == Matern(mesh).logdet()


def test_land_in_degrees_across_the_date_line():
    grid = lattice(9, 9, 50.0)
    mesh = Mesh(grid.vertices - 200, grid.triangles, crs="+proj=laea +lon_0=180 +lat_0=52 +datum=WGS84")
    x = mesh.vertices[mesh.triangles].mean(axis=1)[:, 0]
    # A degree of longitude is between 66 and 72 km here.
    on_land = Barrier(mesh, [[179.25, 40], [-179.25, 40], [-179.25, 60], [179.25, 60]]).on_land
    np.testing.assert_array_equal(on_land, np.abs(x) < 50)
    far_away = shapely.box(-10, -60, 10, -40)
    np.testing.assert_array_equal(Barrier(mesh, [shapely.box(-180, 40, -170, 60), far_away]).on_land, x > 0)


def test_bad_arguments():
    with pytest.raises(InputError, match="whole mesh is on land"):
        Barrier(scattered(5), shapely.box(-1, -1, 2, 2))
    with pytest.raises(InputError, match="range_fraction"):
        Barrier(scattered(5), shapely.box(0, 0, 0.5, 0.5), range_fraction=0)


def test_water_given_as_land_draws_a_warning():
    barrier = Barrier(lattice(9, 9), shapely.box(2, 2, 6, 6))
    barrier.setup(frame([[1, 1], [2, 4], [6, 3]]))
    with pytest.warns(SpatiotorchWarning, match="not the water"):
        barrier.setup(frame([[3, 3], [4, 5], [2, 4]]))
