import copy
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import k1

from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError
from spatiotorch.nn.precisions.anisotropy import Anisotropy
from spatiotorch.nn.precisions.matern import MAX_SPECTRAL_SIZE, Matern
from spatiotorch.nn.sharing import one_evaluation
from tests.domains.lattice import dense_elements, frame, lattice, scattered


def dense_precision(mesh, distance, h=((1, 0), (0, 1))):
    (c, g), kappa = dense_elements(mesh, h), math.sqrt(8) / distance
    return (kappa**4 * c + 2 * kappa**2 * g + g @ np.linalg.inv(c) @ g) / (4 * math.pi * kappa**2)


def stretched(h_xx, h_xy):
    anisotropy = Anisotropy()
    anisotropy.assign(h_xx, h_xy)
    return anisotropy


@given(st.integers(0, 1000), st.floats(0.05, 2), st.none() | st.tuples(st.floats(0.3, 3), st.floats(-1, 1)))
def test_matches_dense_algebra(seed, distance, shape):
    mesh = scattered(15, seed)
    matern = Matern(mesh, range=distance, anisotropy=stretched(*shape) if shape else False)
    xx, xy = shape or (1, 0)
    expected = dense_precision(mesh, distance, [[xx, xy], [xy, (1 + xy**2) / xx]])
    np.testing.assert_allclose(matern.to_scipy().toarray(), expected, atol=1e-11 * expected.max())
    assert matern.logdet().item() == pytest.approx(np.linalg.slogdet(expected)[1], abs=1e-6)
    identity, covariance = torch.eye(19, dtype=torch.float64), np.linalg.inv(expected)
    root = matern.colour(identity)
    np.testing.assert_allclose(matern.solve(identity), covariance, atol=1e-6 * covariance.max())
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-6 * covariance.max())
    np.testing.assert_allclose(matern.solve(identity[0]), covariance[0], atol=1e-6 * covariance.max())


@pytest.mark.parametrize("shape", [(1, 0), (0.8, -0.3)])
def test_covariance_is_materns_with_unit_variance(shape):
    mesh, (xx, xy) = lattice(71, 71), shape
    centre = mesh.n_vertices // 2
    impulse = torch.zeros(mesh.n_vertices, 1, dtype=torch.float64).index_fill(0, torch.tensor(centre), 1)
    covariance = Matern(mesh, range=18, anisotropy=stretched(*shape)).solve(impulse).numpy().ravel()
    offsets = mesh.vertices - mesh.vertices[centre]
    lag = np.sqrt(np.einsum("ni,ij,nj->n", offsets, np.linalg.inv([[xx, xy], [xy, (1 + xy**2) / xx]]), offsets))
    scaled = math.sqrt(8) / 18 * lag[lag < 20].clip(min=1e-9)
    np.testing.assert_allclose(covariance[lag < 20], scaled * k1(scaled), atol=0.03)


@pytest.mark.parametrize(("side", "anisotropy"), [(5, False), (5, True), (math.isqrt(MAX_SPECTRAL_SIZE) + 1, False)])
def test_gradients_match_finite_differences(side, anisotropy):
    matern = Matern(lattice(side, side), range=3, anisotropy=anisotropy)
    weights = torch.linspace(-1, 2, matern.pattern.nnz, dtype=torch.float64)
    assert matern.logdet().item() == pytest.approx(np.linalg.slogdet(matern.to_scipy().toarray())[1])
    for function in (matern.logdet, lambda: matern.values() @ weights):
        gradients = torch.autograd.grad(function(), list(matern.parameters()))
        for parameter, gradient in zip(matern.parameters(), gradients, strict=True):
            for entry, slope in zip(parameter.data.view(-1), gradient.view(-1), strict=True):
                ends = []
                for step in (1e-5, -2e-5, 1e-5):
                    entry += step
                    ends.append(function().item())
                assert slope.item() == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-6, abs=1e-7)


def test_logdet_stays_exact_at_a_huge_range():
    # As κ → 0, det K → κ² · area · det(G less one row and column), by the matrix-tree theorem.
    mesh, kappa = scattered(20), math.sqrt(8) / 1e9
    c, g = dense_elements(mesh)
    of_operator = 2 * math.log(kappa) + np.linalg.slogdet(g[1:, 1:])[1]
    expected = 2 * of_operator - np.log(4 * math.pi * kappa**2 * c.diagonal()).sum()
    assert Matern(mesh, range=1e9).logdet().item() == pytest.approx(expected, abs=1e-8)


def test_metres_start_where_kilometres_do():
    small, table = scattered(30), frame([[0.2, 0.2], [0.7, 0.9]])
    kilometres, metres = Matern(small), Matern(Mesh(small.vertices * 1000, small.triangles))
    kilometres.setup(table)
    metres.setup(table * 1000)
    assert torch.allclose(metres.values(), kilometres.values())
    chosen = Matern(small, range=0.123)
    chosen.setup(table)
    assert chosen.derived()["kappa"].value.item() == pytest.approx(math.sqrt(8) / 0.123)


def test_a_range_beyond_the_data_is_a_concern_even_after_reloading():
    matern, reloaded = Matern(lattice(20, 20)), Matern(lattice(20, 20))
    matern.setup(frame([[1, 1], [4, 5]]))
    matern.range.start(7.4)
    assert matern.concerns() == []
    matern.range.start(7.6)
    reloaded.load_state_dict(matern.state_dict())
    assert "more than 1.5 times" in reloaded.concerns()[0]
    matern.range.fix(7.6)
    assert matern.concerns() == []


def test_copies_work_and_constants_are_not_saved():
    matern = Matern(scattered(10), anisotropy=True)
    with one_evaluation():
        assert matern.logdet() is matern.logdet()
    for same in (copy.deepcopy(matern), pickle.loads(pickle.dumps(matern))):
        assert same.logdet() == matern.logdet()
    assert max(tensor.numel() for tensor in matern.state_dict().values()) == 2


@given(st.floats(1.01, 20), st.floats(0.01, 179.99))
def test_ratio_and_angle_are_those_of_the_ellipse(ratio, angle):
    along = np.array([math.cos(math.radians(angle)), math.sin(math.radians(angle))])
    h = np.eye(2) / ratio + (ratio - 1 / ratio) * np.outer(along, along)
    found = [entry.value.item() for entry in stretched(h[0, 0], h[0, 1]).derived().values()]
    assert found == pytest.approx([h[0, 0], h[0, 1], h[1, 1], ratio, angle])


def test_isotropy_has_finite_values_and_gradients():
    anisotropy = Anisotropy()
    values = torch.stack([entry.value for entry in anisotropy.derived().values()])
    assert values.tolist() == [1, 0, 1, 1, 0]
    assert torch.autograd.grad(values.sum(), anisotropy.stretch.raw)[0].isfinite().all()


def test_anisotropy_is_shared():
    mesh, anisotropy = scattered(5), Anisotropy()
    both = torch.nn.ModuleList([Matern(mesh, anisotropy=anisotropy), Matern(mesh, anisotropy=anisotropy)])
    assert sum(parameter.numel() for parameter in both.parameters()) == 4


@pytest.mark.parametrize("settings", [{"range": 0}, {"projection": "cubic"}, {"anisotropy": "yes"}])
def test_bad_arguments(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        Matern(scattered(5), **settings)
