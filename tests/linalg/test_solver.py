import copy
import pickle
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

from spatiotorch.errors import InputError, NotPositiveDefiniteError, TooLargeError
from spatiotorch.linalg import Solver, costs, logdet, memory, ordering, warm_up
from spatiotorch.linalg.fronts import eliminate
from tests.linalg.matrices import chain, field, noise, on_pattern, scattered, survey, tree
from tests.stand_in import StandIn

MATRICES = {
    "empty": lambda: scattered(0, 0),
    "one": lambda: scattered(1, 0),
    "diagonal": lambda: scattered(50, 0),
    "dense": lambda: scattered(150, 60_000),
    "wide fronts": lambda: scattered(700, 7000),
    "chain": lambda: chain(400),
    "traits on a tree": lambda: sp.kron(chain(3), tree(200)),
    "forest": lambda: sp.block_diag([field(side) for side in (12, 3, 9, 4, 14, 5, 7)]),
    "survey": lambda: survey(9, 6),
    "linked years": lambda: sp.kron(chain(12), field(7)),
    "disconnected": lambda: sp.block_diag([survey(6, 3), chain(1), field(14), survey(6, 3)]),
}


def assert_matches_dense(matrix, batched=False, device="cpu", threads=1):
    pattern, values = on_pattern(matrix)
    factor = Solver(pattern, batched=batched, threads=threads).factor(values.to(device))
    dense = matrix.toarray()
    inverse, b = np.linalg.inv(dense), noise(len(dense), 3)
    root = factor.colour(torch.eye(len(dense), dtype=torch.float64, device=device))
    for ours, expected in [
        (factor.logdet, np.linalg.slogdet(dense)[1]),
        (factor.solve(b.to(device)), inverse @ b.numpy()),
        (factor.solve(b[:, 0].to(device)), inverse @ b[:, 0].numpy()),
        (factor.solve(b[:, :1].to(device)), inverse @ b[:, :1].numpy()),
        (factor.selected_inverse(), inverse[pattern.rows, pattern.cols]),
        (root @ root.T, inverse),
        (factor.colour(b[:, 0].to(device)), (root.cpu() @ b[:, 0]).numpy()),
    ]:
        torch.testing.assert_close(ours.cpu(), torch.as_tensor(expected), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("name", MATRICES)
def test_against_dense_algebra(name, batched):
    assert_matches_dense(MATRICES[name](), batched)


@given(st.integers(1, 250), st.floats(0, 5), st.integers(0, 10**6), st.booleans())
def test_random_patterns(size, density, seed, batched):
    assert_matches_dense(scattered(size, int(size * density), seed), batched)


@pytest.mark.parametrize("name", ["empty", "wide fronts", "disconnected", "forest"])
def test_on_another_device_and_in_dirty_memory(name, monkeypatch):
    def dirty(length, device):
        return torch.full((length,), np.nan, dtype=torch.float64, device=device)

    for module in ("batched.workspace", "cpu.factor"):
        monkeypatch.setattr(f"spatiotorch.linalg.{module}.allocate", dirty)
    assert_matches_dense(MATRICES[name]())
    # Small fronts and batches, so that these small matrices have many levels, with roots padded among the rest.
    monkeypatch.setattr(costs, "DEVICE", costs.DEVICE._replace(front=1e4))
    monkeypatch.setattr("spatiotorch.linalg.batched.groups.MOST_ENTRIES", 3e4)
    monkeypatch.setattr("spatiotorch.linalg.batched.plan.PANEL", 16)
    with StandIn() as stand_in:
        assert_matches_dense(MATRICES[name](), device=stand_in.device)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
@pytest.mark.parametrize("name", MATRICES)
def test_on_cuda(name):
    assert_matches_dense(MATRICES[name](), device="cuda")


def lattice_logdet(side, kappa):
    line = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    return 2 * np.log(line[:, None] + line + kappa**2).sum()


def test_batches_agree_with_the_compiled_pass_in_few_operations_and_one_synchronisation():
    pattern, values = on_pattern(field(100))
    solver, b = Solver(pattern), noise(pattern.size)
    expected = solver.factor(values)
    assert float(expected.logdet) == pytest.approx(lattice_logdet(100, 0.5), rel=1e-12)
    with StandIn() as stand_in:
        values, moved = values.to(stand_in.device), b.to(stand_in.device)
        factor = solver.factor(values)
        results = factor.logdet, factor.solve(moved), factor.selected_inverse()
        assert (stand_in.synchronisations, stand_in.host_copies) == (1, [])
        assert 5 * stand_in.calls["linalg_cholesky_ex"] < len(solver._layout.table)
        results = [result.cpu() for result in results]
    torch.testing.assert_close(results, [expected.logdet, expected.solve(b), expected.selected_inverse()])


@pytest.mark.parametrize("batched", [False, True])
def test_ill_conditioning_and_bad_scaling_cost_no_more_than_they_must(batched):
    # The condition number is 1e12 before the scaling, so rounding alone moves the log-determinant by up to 1e-4.
    kappa, scale = 2.0**-8.5, sp.diags_array(2.0 ** np.random.default_rng(0).integers(-20, 20, 900))
    pattern, values = on_pattern(scale @ field(30, kappa) @ scale)
    expected = lattice_logdet(30, kappa) + 2 * np.log(scale.diagonal()).sum()
    assert float(Solver(pattern, batched=batched).factor(values).logdet) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, -1e4])
def test_a_bad_entry_anywhere_is_refused_and_spoils_nothing(bad, batched):
    pattern, values = on_pattern(survey(8, 4))
    solver = Solver(pattern, batched=batched)
    old = solver.factor(values)
    inverse = old.selected_inverse()
    for entry in [*range(0, pattern.nnz, 211), *pattern.diagonal[::64]]:
        spoilt = values.clone()
        spoilt[entry] = bad
        with pytest.raises(NotPositiveDefiniteError):
            solver.factor(spoilt)
    torch.testing.assert_close(solver.factor(2 * values).selected_inverse(), inverse / 2)
    assert torch.equal(old.selected_inverse(), inverse)


def test_results_can_be_constants_in_autograd():
    pattern, values = on_pattern(field(4))
    factor = Solver(pattern).factor(values.requires_grad_())
    weight = torch.ones((), dtype=torch.float64, requires_grad=True)
    for result in (factor.logdet, factor.solve(noise(16).requires_grad_()), factor.selected_inverse()):
        assert not result.requires_grad
        torch.testing.assert_close(torch.autograd.grad((weight * result).sum(), weight)[0], result.sum())


def test_the_gradient_of_logdet():
    pattern, values = on_pattern(scattered(15, 25))
    solver = Solver(pattern)
    assert torch.autograd.gradcheck(lambda values: 3 * logdet(solver, values), values.requires_grad_())


def test_a_second_derivative_of_logdet_is_refused_and_never_silently_zero():
    pattern, values = on_pattern(scattered(15, 25))
    values.requires_grad_()
    (gradient,) = torch.autograd.grad(logdet(Solver(pattern), values) + (values**3).sum(), values, create_graph=True)
    with pytest.raises(NotImplementedError, match="only once"):
        torch.autograd.grad(gradient.sum(), values)


def test_bad_arguments_are_refused():
    pattern, values = on_pattern(chain(5))
    solver = Solver(pattern)
    for call in (
        lambda: solver.factor(values[1:]),
        lambda: solver.factor(values.float()),
        lambda: solver.factor(values).solve(noise(4)),
    ):
        with pytest.raises(InputError):
            call()


def test_copies_and_pickles():
    warm_up()
    pattern, values = on_pattern(survey(5, 3))
    solver = Solver(pattern)
    factor = solver.factor(values)
    assert copy.deepcopy(solver) is solver
    assert copy.deepcopy(factor) is factor
    assert pickle.loads(pickle.dumps(solver)).factor(values).logdet == factor.logdet
    assert torch.equal(pickle.loads(pickle.dumps(factor)).solve(noise(101)), factor.solve(noise(101)))


def test_the_memory_estimate_holds_and_is_enforced(monkeypatch):
    pattern, values = on_pattern(field(60))
    solver = Solver(pattern)
    solver.factor(values).selected_inverse()
    solver = Solver(pattern)
    # The large buffers are NumPy's, which tracemalloc sees.
    tracemalloc.start()
    solver.factor(values).selected_inverse()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= solver.memory <= 2 * peak
    monkeypatch.setattr(memory, "available_memory", lambda device: solver.memory - 1)
    with pytest.raises(TooLargeError, match=r"3,600 latent values needs about .* GB.*coarser mesh"):
        Solver(pattern)


@given(st.integers(1, 60), st.integers(0, 200), st.integers(0, 10**6))
def test_column_counts_are_those_of_the_dense_factor(size, edges, seed):
    matrix = scattered(size, edges, seed)
    graph = ordering.adjacency(on_pattern(matrix)[0])
    result = eliminate(graph, ordering.minimum_fill(graph))
    assert sorted(result.order) == list(range(size))
    lower = np.linalg.cholesky(matrix.toarray()[np.ix_(result.order, result.order)])
    np.testing.assert_array_equal(result.below, (lower != 0).sum(0) - 1)


def test_without_metis_the_order_is_still_good(monkeypatch):
    pattern, values = on_pattern(field(80))
    best = Solver(pattern).flops
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert not ordering.has_metis()
    solver = Solver(pattern)
    assert solver.flops < min(2 * best, 0.6 * pattern.size * 160**2)
    assert float(solver.factor(values).logdet) == pytest.approx(lattice_logdet(80, 0.5), rel=1e-12)
    assert_matches_dense(survey(9, 6))


def test_a_tree_has_no_fill_and_dense_rows_are_found():
    graph = ordering.adjacency(on_pattern(tree(500))[0])
    assert eliminate(graph, ordering.minimum_fill(graph)).below.max() == 1
    graph = ordering.adjacency(on_pattern(survey(9, 6))[0])
    assert np.flatnonzero(ordering.dense_rows(graph)).tolist() == [81 * 7]


def test_a_factor_is_unharmed_by_those_made_and_dropped_after_it():
    pattern, values = on_pattern(survey(6, 3))
    solver, b = Solver(pattern), noise(pattern.size)
    first = solver.factor(values)
    solution, inverse = first.solve(b), first.selected_inverse()
    for scale in (2.0, 3.0, 4.0):
        torch.testing.assert_close(solver.factor(scale * values).solve(b), solution / scale)
        torch.testing.assert_close(solver.factor(scale * values).selected_inverse(), inverse / scale)
    solver.release()
    torch.testing.assert_close(pattern.matvec(values, solution), b)
    assert torch.equal(first.solve(b), solution)
    assert torch.equal(first.selected_inverse(), inverse)


def test_fronts_that_are_large_enough_for_blas_match_dense_algebra():
    rng = np.random.default_rng(0)
    blocks = [rng.normal(size=(size, size)) for size in (1301, 1303)]
    whole = np.zeros((1901, 1901))
    whole[:1301, :1301] += blocks[0] @ blocks[0].T / 800 + np.eye(1301)
    whole[-1303:, -1303:] += blocks[1] @ blocks[1].T / 800 + np.eye(1303)
    assert_matches_dense(sp.csr_array(whole))
