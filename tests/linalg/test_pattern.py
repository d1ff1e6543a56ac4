import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from spatiotorch.errors import InputError
from spatiotorch.linalg import Pattern
from tests.linalg.matrices import noise, on_pattern, scattered
from tests.stand_in import StandIn


@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), max_size=60))
def test_entries_are_canonical_and_found_from_either_triangle(entries):
    pattern = Pattern(12, [row for row, _ in entries], [col for _, col in entries])
    expected = sorted({(max(entry), min(entry)) for entry in entries} | {(i, i) for i in range(12)})
    assert list(zip(pattern.rows, pattern.cols, strict=True)) == expected
    assert [expected[e] for e in pattern.diagonal] == [(i, i) for i in range(12)]
    assert pattern.locate(pattern.cols, pattern.rows).tolist() == list(range(pattern.nnz))
    present = [[(max(i, j), min(i, j)) in expected for j in range(-1, 13)] for i in range(-1, 13)]
    assert pattern.contains(*np.mgrid[-1:13, -1:13]).tolist() == present


def test_narrow_indices_do_not_overflow():
    pattern = Pattern(100_000, np.int32([5]), np.int32([99_999]))
    assert pattern.rows[pattern.locate([5], [99_999])] == 99_999


def test_bad_entries_are_refused():
    with pytest.raises(KeyError, match=r"\(0, 2\)"):
        Pattern(3, [1], [0]).locate([0, 0], [1, 2])
    for rows, cols, message in [
        ([3], [0], "0 to 2"),
        ([-1], [0], "0 to 2"),
        ([0.5], [0], "integers"),
        ([], [0], "shape"),
    ]:
        with pytest.raises(InputError, match=message):
            Pattern(3, rows, cols)
    pattern = Pattern(3, [], [])
    for values, x in [(noise(4), noise(3)), (noise(3), noise(2)), (noise(3), noise(3).float())]:
        with pytest.raises(InputError, match="float64"):
            pattern.matvec(values, x)


@pytest.mark.parametrize("shape", [(7,), (7, 2)])
def test_products_and_their_derivatives(shape):
    matrix = scattered(7, 9)
    pattern, values = on_pattern(matrix)
    x = noise(*shape)
    np.testing.assert_allclose(pattern.matvec(values, x), matrix @ x.numpy())
    with StandIn() as stand_in:
        moved = pattern.matvec(values.to(stand_in.device), x.to(stand_in.device)).cpu()
    np.testing.assert_allclose(moved, matrix @ x.numpy())
    assert torch.autograd.gradcheck(pattern.matvec, (values.requires_grad_(), x.requires_grad_()))
    assert torch.autograd.gradgradcheck(pattern.matvec, (values, x))


def test_conversions_give_the_full_matrix():
    matrix = scattered(9, 14)
    pattern, values = on_pattern(matrix)
    for full in (pattern.to_dense(values), pattern.to_scipy(values).toarray(), pattern.to_torch(values).to_dense()):
        np.testing.assert_array_equal(full, matrix.toarray())
    assert float(pattern.multiplicity("cpu") @ values) == pytest.approx(matrix.sum())


def test_copies_share_and_pickles_drop_the_cache():
    pattern, _ = on_pattern(scattered(9, 14))
    fresh = pickle.dumps(pattern)
    assert pattern.indices("cpu") is pattern.indices("cpu")
    assert pickle.dumps(pattern) == fresh
    assert copy.deepcopy(pattern) is pattern
    np.testing.assert_array_equal(pickle.loads(fresh).indices("cpu")[1], pattern.cols)
