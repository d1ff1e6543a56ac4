import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as some

from spatiotorch.errors import NumericalError
from spatiotorch.linalg.structure import Product, Structure
from spatiotorch.linalg.unsymmetric import MAX_DENSE_BLOCK, Determinant, GeneralSolver
from tests.stand_in import StandIn


def stored(dense):
    rows, cols = np.nonzero(dense)
    return Structure(len(dense), rows, cols), torch.tensor(dense[rows, cols], requires_grad=True)


def scattered(size, degree, seed):
    rng = np.random.default_rng(seed)
    return np.diag(rng.choice([-2.0, 2.0], size)) + rng.normal(0, 0.4, (size, size)) * (
        rng.random((size, size)) < degree / size
    )


@settings(max_examples=15)
@given(some.sampled_from([1, 7, 60, 150]), some.floats(0, 4), some.integers(0, 99), some.booleans())
def test_determinant_its_gradient_and_solves_match_dense_algebra(size, degree, seed, triangular):
    dense = scattered(size, degree, seed)
    dense = np.tril(dense) if triangular else dense
    structure, values = stored(dense)
    logdet = Determinant(structure)(values)
    assert logdet.item() == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-9)
    inverse = np.linalg.inv(dense)
    np.testing.assert_allclose(
        torch.autograd.grad(logdet, values)[0], inverse.T[structure.rows, structure.cols], atol=1e-9
    )
    b, solve = np.random.default_rng(seed).normal(size=(size, 2)), GeneralSolver(structure).factor(values)
    np.testing.assert_allclose(solve(torch.tensor(b), False), inverse @ b, atol=1e-9)
    np.testing.assert_allclose(solve(torch.tensor(b), True), inverse.T @ b, atol=1e-9)


def test_a_loop_of_a_hundred_thousand_values_has_its_closed_form():
    size = 100_000
    own = np.arange(size)
    structure = Structure(size, np.tile(own, 2), np.append(own, np.roll(own, 1)))
    values = torch.tensor(np.repeat([1.5, -0.5], size))
    assert Determinant(structure)(values).item() == pytest.approx(size * np.log(1.5), rel=1e-11)


@pytest.mark.parametrize("size", [2, 7, MAX_DENSE_BLOCK + 1, 300])
def test_a_singular_matrix_is_refused_whatever_rounding_makes_of_it(size):
    for seed in range(3):
        weights = (
            np.roll(np.eye(size), 1, axis=1)
            + np.random.default_rng(seed).random((size, size)) * sp.eye(size, k=-1).toarray()
        )
        structure, values = stored(np.eye(size) - weights / weights.sum(axis=1, keepdims=True))
        with pytest.raises(NumericalError):
            Determinant(structure)(values)


def test_units_do_not_make_a_small_loop_singular():
    structure, values = stored(np.array([[1, -0.5e14], [-1e-14, 1]]))
    assert Determinant(structure)(values).item() == pytest.approx(np.log(0.5))


def test_a_product_matches_the_dense_one():
    a, b = scattered(12, 3, 0), scattered(12, 3, 1)
    (left, left_values), (right, right_values) = stored(a), stored(b)
    product = Product(left.T, right)
    values = product(left_values, right_values).detach()
    np.testing.assert_allclose(
        sp.coo_array((values, (product.structure.rows, product.structure.cols))).toarray(), a.T @ b
    )


def test_another_device_gives_the_same_without_copies_to_the_host():
    dense = scattered(150, 3, 0)
    structure, values = stored(dense)
    b = torch.ones(150, 2, dtype=torch.float64)
    with StandIn() as stand_in:
        there = values.detach().to(stand_in.device)
        logdet, solve = Determinant(structure)(there), GeneralSolver(structure).factor(there)
        plain, transposed = (solve(b.to(stand_in.device), flag) for flag in (False, True))
        assert max(stand_in.host_copies, default=0) <= 1
        assert logdet.item() == pytest.approx(np.linalg.slogdet(dense)[1])
        np.testing.assert_allclose(plain.cpu(), np.linalg.solve(dense, b), atol=1e-11)
        np.testing.assert_allclose(transposed.cpu(), np.linalg.solve(dense.T, b), atol=1e-11)
