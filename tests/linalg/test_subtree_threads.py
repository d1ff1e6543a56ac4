from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from spatiotorch.errors import NotPositiveDefiniteError
from spatiotorch.linalg import Solver, costs, subtree_threads, using_thread_pool
from tests.linalg.matrices import on_pattern, scattered, survey
from tests.linalg.test_solver import MATRICES, assert_matches_dense


@pytest.fixture(scope="module", autouse=True)
def threads_for_small_matrices():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subtree_threads, "_LEAST_FLOPS", 0.0)
        patch.setattr(subtree_threads, "_LEAST_SHARE", 0.01)
        patch.setattr(costs, "CPU", costs.CPU._replace(front=1e3))
        patch.setattr(
            "spatiotorch.linalg.cpu.factor.allocate", lambda length, _: torch.full((length,), np.nan).double()
        )
        yield


@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize("name", MATRICES)
def test_against_dense_algebra(name, count):
    with ThreadPoolExecutor(count) as pool, using_thread_pool(pool):
        assert_matches_dense(MATRICES[name](), threads=count)


@given(st.integers(1, 250), st.floats(0, 3), st.integers(0, 10**6), st.integers(2, 4))
def test_random_patterns(size, density, seed, count):
    with ThreadPoolExecutor(count) as pool, using_thread_pool(pool):
        assert_matches_dense(scattered(size, int(size * density), seed), threads=count)


def test_threads_change_no_digit_and_hide_no_failure():
    pattern, values = on_pattern(survey(9, 6))
    divided = Solver(pattern, threads=3)
    assert len(divided._layout.subtrees) == 3
    assert len(divided._layout.trunk) > 0
    alone = divided.factor(values).selected_inverse()
    with ThreadPoolExecutor(3) as pool, using_thread_pool(pool):
        for row in range(0, pattern.size, 40):
            spoilt = values.index_fill(0, torch.tensor(pattern.diagonal[row]), -1.0)
            with pytest.raises(NotPositiveDefiniteError):
                divided.factor(spoilt)
            assert torch.equal(divided.factor(values).selected_inverse(), alone)


def test_equal_branches_are_dealt_evenly_and_a_chain_is_not_divided():
    star = subtree_threads.assign_subtrees(np.array([6] * 6 + [-1]), np.ones(7), 3)
    assert star[-1] == 3
    assert np.bincount(star[:-1]).tolist() == [2, 2, 2]
    assert (subtree_threads.assign_subtrees(np.array([1, 2, 3, -1]), np.ones(4), 2) == 2).all()
