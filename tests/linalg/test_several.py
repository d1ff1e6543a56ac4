"""Several matrices on one pattern, and what a CUDA graph would need of the solver."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from spatiotorch.errors import InputError, NotPositiveDefiniteError
from spatiotorch.linalg import Pattern, Solver, SparseMatrix, costs, eigh, row_sums
from spatiotorch.linalg.batched import groups, plan
from tests.stand_in import StandIn


@pytest.fixture(autouse=True)
def _many_groups_and_panels(monkeypatch):
    monkeypatch.setattr(costs, "DEVICE", costs.Costs(3e2, 1.0, 0.0, 0.0, 0.0))
    monkeypatch.setattr(groups, "GROUP", 1e5)
    monkeypatch.setattr(plan, "PANEL", 8)


def matrices(seed, count, size=150):
    rng = np.random.default_rng(seed)
    pattern = Pattern(size, *rng.integers(size, size=(2, 2 * size)))
    values = torch.tensor(rng.uniform(-1, 1, (count, pattern.nnz)))
    values[:, pattern.diagonal] += 15
    return pattern, values, torch.stack(list(map(pattern.to_dense, values)))


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_each_matrix_matches_dense_algebra(seed, batched):
    pattern, values, dense = matrices(seed, 1 + seed)
    factors, inverse = Solver(pattern, batched=batched).factor_each(values), dense.inverse()
    b = torch.randn(len(values), pattern.size, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(factors.logdet, dense.logdet())
    torch.testing.assert_close(factors.solve(b), inverse @ b)
    torch.testing.assert_close(factors.solve(b[..., 0]), (inverse @ b)[..., 0])
    torch.testing.assert_close(factors.selected_inverse(), inverse[:, pattern.rows, pattern.cols])
    for last in (factors.members[-1], pickle.loads(pickle.dumps(factors.members[-1]))):
        torch.testing.assert_close(last.solve(b[-1]), inverse[-1] @ b[-1])
        torch.testing.assert_close(last.selected_inverse(), inverse[-1, pattern.rows, pattern.cols])


def test_one_bad_matrix_or_shape_is_refused():
    pattern, values, _ = matrices(0, 3)
    solver = Solver(pattern, batched=True)
    with pytest.raises(InputError, match="each of 3"):
        solver.factor_each(values).solve(values.new_ones(2, pattern.size))
    values[1, pattern.diagonal[7]] = -1
    with pytest.raises(NotPositiveDefiniteError):
        solver.factor_each(values)
    assert solver.factor(values[1], check=False).logdet.isnan()


def test_several_matrices_take_the_calls_of_one():
    pattern, values, _ = matrices(0, 5)
    solver, counts = Solver(pattern), []
    with StandIn() as device:
        for chosen in (values[:1].to(device.device), values.to(device.device)):
            for _ in range(2):
                device.reset()
                solver.factor_each(chosen).selected_inverse()
            counts.append(device.operations)
    assert counts[0] == counts[1]


def test_the_solver_keeps_its_workspaces_and_reads_nothing_back():
    pattern, values, dense = matrices(0, 3)
    solver, calls = Solver(pattern), []
    with StandIn() as device:
        b = torch.ones(pattern.size, dtype=torch.float64, device=device.device)
        for own in values.to(device.device):
            device.reset()
            factor = solver.factor(own, check=False)
            solved, _ = factor.solve(b), factor.selected_inverse()
            calls.append(device.calls)
        assert (device.synchronisations, device.uploads) == (0, 0)
        # The factor itself, and the solution.
        assert device.calls["empty"] + device.calls["new_empty"] == 2
        assert calls[1] == calls[2]
        torch.testing.assert_close(solved.cpu(), dense[-1].inverse().sum(1))


def test_padding_is_spread_over_addresses():
    pattern, _, _ = matrices(0, 1, size=600)
    for group in Solver(pattern)._for_devices[0].groups:
        places = (group.parent_rows[:, :, None] + group.parent_cols[:, None]).reshape(group.count, -1)
        assert all(np.unique(own, return_counts=True)[1].max(initial=0) <= 16 for own in places)


@pytest.mark.parametrize("seed", range(5))
def test_long_and_empty_rows_multiply_as_in_scipy(seed, monkeypatch):
    monkeypatch.setattr(row_sums, "LONGEST", 4)
    rng = np.random.default_rng(seed)
    matrix = sp.csr_array(rng.normal(size=(9, 30)) * (rng.uniform(size=(9, 30)) < rng.uniform(-0.3, 1, (9, 1))))
    x = rng.normal(size=(30, 3))
    with StandIn() as device:
        np.testing.assert_allclose((SparseMatrix(matrix) @ torch.tensor(x).to(device.device)).cpu(), matrix @ x)


def test_eigh_takes_more_matrices_than_cuda_does():
    roots = torch.randn(33_000, 2, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    with StandIn() as device:
        squares = (roots @ roots.mT).to(device.device)
        with pytest.raises(RuntimeError, match="cusolver"):
            torch.linalg.eigh(squares)
        values, axes = eigh(squares)
        torch.testing.assert_close(((axes * values[:, None]) @ axes.mT).cpu(), roots @ roots.mT)
