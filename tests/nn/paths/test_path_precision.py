from functools import reduce

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as some
from scipy.linalg import block_diag

from spatiotorch import graphical as g
from spatiotorch import nn
from spatiotorch.errors import InputError, NumericalError
from spatiotorch.nn.precisions.variables import Link
from tests.domains.lattice import lattice
from tests.domains.test_graph import torch_sparse_tensor
from tests.path_models import TREE, shared_ancestry, stationary_covariance

YEARS = pd.DataFrame({"year": [1, 4], "age": [1, 3]})


def check(precision, dense):
    """Everything that a precision gives, against its dense matrix."""
    np.testing.assert_allclose(precision.to_scipy().toarray(), dense, atol=1e-9)
    logdet = precision.logdet()
    assert logdet.item() == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-8)
    identity = torch.eye(len(dense), dtype=torch.float64)
    root = precision.colour(identity).numpy()
    np.testing.assert_allclose(precision.solve(identity).numpy() @ dense, identity, atol=1e-7)
    np.testing.assert_allclose(root @ root.T @ dense, identity, atol=1e-7)
    assert len(precision.entries()) == len(dense)
    if parameters := list(precision.parameters()):
        whole = precision.pattern.to_dense(precision.values()).logdet()
        # The term of zero gives a gradient of zero, not none, to what the determinant does not depend on.
        own = logdet + 0 * whole
        gradients = (torch.autograd.grad(value, parameters, retain_graph=True) for value in (own, whole))
        for ours, expected in zip(*gradients, strict=True):
            np.testing.assert_allclose(ours, expected, atol=1e-6, rtol=1e-6)


def sandwich(paths, inverse_covariance):
    system = np.eye(len(paths)) - paths
    return system.T @ inverse_covariance @ system


def arrow(source, target, size=2):
    return np.outer(np.eye(size)[target], np.eye(size)[source])


@settings(max_examples=25)
@given(
    some.lists(some.tuples(some.integers(0, 4), some.integers(0, 2), some.integers(0, 2)), max_size=5), some.randoms()
)
def test_any_sum_of_products_matches_dense_kronecker_algebra(choices, random):
    adjacency = np.array([[0, 1, 2], [1, 0, 0], [2, 0, 0.0]])
    mean = adjacency / adjacency.sum(axis=1, keepdims=True)
    ends = [(0, 0), (0, 1), (1, 0), (1, 1)]
    options = [
        [(g.Identity(), np.eye(2)), *((g.Arrow("variable", "ab"[i], "ab"[j]), arrow(i, j)) for i, j in ends)],
        [(g.Identity(), np.eye(4)), *((g.Lag("year", k), np.eye(4, k=-k)) for k in (1, 2))],
        [(g.Identity(), np.eye(3)), (g.Neighbours("site"), mean), (g.Diffusion("site"), mean - np.eye(3))],
    ]
    paths, dense = 0 * g.Identity(), np.zeros((24, 24))
    for number, choice in enumerate(choices):
        operators, matrices = zip(*(axis[i] for axis, i in zip(options, choice, strict=True)), strict=True)
        value = random.uniform(-0.09, 0.09)
        paths = paths + g.Coefficient(f"p{number}", start=value) * operators[0] * operators[1] * operators[2]
        dense += value * reduce(np.kron, matrices)
    variables, series = (
        g.Variables("variable", "ab", [Link("a", "b", "ab", 0.4), Link("b", "b", "b", 2.0)]),
        nn.AR1("year"),
    )
    precision = g.PathPrecision(paths, nn.Kronecker(variables, series, g.Places("site", g.Graph(adjacency))))
    precision.setup(YEARS)
    root = np.array([[1, 0.4], [0, 2]])
    covariance = reduce(np.kron, [root @ root.T, 0.3 ** np.abs(np.subtract.outer(range(4), range(4))), np.eye(3)])
    check(precision, sandwich(dense, np.linalg.inv(covariance)))


def test_diffusion_on_a_grid_too_large_for_a_dense_block_with_a_product_of_coefficients():
    graph = g.Graph.grid(pd.DataFrame({"x": [0, 4], "y": [0, 4]}), cell_size=0.5)
    space, time = (
        g.Coefficient("space", start=0.7) * g.Diffusion("cell"),
        g.Coefficient("time", start=0.6) * g.Lag("year"),
    )
    precision = g.PathPrecision(
        space + time - space * time, nn.Kronecker(g.Steps("year", step=3), g.Places("cell", graph))
    )
    precision.setup(YEARS)
    separate = sandwich(0.6 * np.eye(2, k=-1), np.eye(2)), sandwich(0.7 * graph.diffusion().toarray(), np.eye(81))
    check(precision, np.kron(*separate))
    assert precision.names == ["space", "time"]


class Interactions(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.matrix = torch.nn.Parameter(torch.tensor([[-0.3, 0.2], [0.1, -0.5]], dtype=torch.float64))

    def forward(self):
        return self.matrix


def test_a_modules_matrix_with_a_matern_field_and_later_years_leave_the_earlier_unchanged():
    matern, interactions = nn.Matern(lattice(2, 3)), Interactions()
    exogenous = nn.Kronecker(g.Steps("year"), g.Variables("species", "ab", "full"), matern)
    precision = g.PathPrecision(g.Lag("year") * (g.Identity() + g.Matrix("species", interactions)), exogenous)
    precision.setup(YEARS.assign(x=[0, 1], y=[0, 1]))
    paths = reduce(np.kron, [np.eye(4, k=-1), np.eye(2) + interactions().detach().numpy(), np.eye(matern.size)])
    dense = sandwich(paths, np.kron(np.eye(8), matern.to_scipy().toarray()))
    check(precision, dense)
    later = pd.DataFrame({"year": [6]})
    assert not precision.covers(later)
    precision.extend(later)
    assert precision.size == 12 * matern.size
    np.testing.assert_allclose(
        np.linalg.inv(precision.to_scipy().toarray())[: len(dense), : len(dense)], np.linalg.inv(dense), atol=1e-9
    )


@pytest.mark.parametrize("process", ["ornstein_uhlenbeck", "shared", "brownian"])
@pytest.mark.parametrize("loading", [None, 0.5])
def test_traits_on_a_tree_have_the_textbook_covariance(process, loading):
    tree = g.Tree.parse(TREE)
    links = [Link("a", "a", "a", 0.7), *([Link("b", "a", "ba", loading)] if loading else [])]
    kind = "ornstein_uhlenbeck" if process == "shared" else process
    evolution = g.Evolution(
        "species", tree, kind, variables=g.Variables("variable", "ab", links), share_theta=process == "shared"
    )
    blocks = [shared_ancestry(tree)[1:, 1:]] * 2
    if process != "brownian":
        evolution.theta.start(0.3 if process == "shared" else [0.3, 1.5])
        blocks = [stationary_covariance(tree, theta) for theta in (0.3, 0.3 if process == "shared" else 1.5)]
    size = len(blocks[0])
    root = np.kron([[0.7, 0], [loading or 0, 1]], np.eye(size))
    inverse = np.linalg.inv(root @ block_diag(*blocks) @ root.T)
    check(evolution, inverse)
    paths = g.Coefficient("slope", start=0.8) * g.Arrow("variable", "a", "b") * g.Lag("year")
    precision = g.PathPrecision(paths, nn.Kronecker(g.Steps("year", step=3), evolution))
    precision.setup(YEARS)
    dense = 0.8 * reduce(np.kron, [np.eye(2, k=-1), arrow(0, 1), np.eye(size)])
    check(precision, sandwich(dense, np.kron(np.eye(2), inverse)))


def test_the_ancestor_operator_counts_shared_branches():
    tree = g.Tree.parse("((A:1,B:1):1,C:1);")
    precision = g.PathPrecision(g.Ancestor("species"), g.Nodes("species", tree))
    precision.setup(YEARS)
    check(precision, np.linalg.inv(1 + shared_ancestry(tree)))


def test_paths_share_a_parameter_by_name_and_keep_a_fixed_value():
    paths = g.Coefficient("both") * g.Lag("age") + g.Coefficient("both", start=0.2) * g.Lag("year")
    paths = paths + g.Coefficient("cohort", fixed=0.5) * g.Lag("age") * g.Lag("year")
    precision = g.PathPrecision(paths, nn.Kronecker(g.Steps("age"), g.Steps("year")))
    precision.setup(YEARS)
    age, year = np.eye(3, k=-1), np.eye(4, k=-1)
    dense = 0.2 * (np.kron(age, np.eye(4)) + np.kron(np.eye(3), year)) + 0.5 * np.kron(age, year)
    np.testing.assert_allclose(precision.to_scipy().toarray(), sandwich(dense, np.eye(12)), atol=1e-12)
    assert precision.path.free.tolist() == [True, False]


def feedback(back):
    paths = g.Coefficient("out", start=2.0) * g.Arrow("v", "a", "b") + g.Coefficient("back", start=back) * g.Arrow(
        "v", "b", "a"
    )
    return g.PathPrecision(
        paths + g.Coefficient("lag") * g.Lag("year"), nn.Kronecker(g.Variables("v", "ab"), g.Steps("year"))
    )


def test_a_singular_model_is_an_input_error_and_a_singular_step_a_numerical_one():
    with pytest.raises(InputError, match=r"singular as written.* out = 2, back = 0.5: a loop"):
        feedback(0.5).setup(YEARS)
    precision = feedback(0.1)
    precision.setup(YEARS)
    precision.path.start(0.5, 1)
    for method in (precision.logdet, lambda: precision.solve(torch.ones(8, 1, dtype=torch.float64))):
        with pytest.raises(NumericalError, match="singular"):
            method()


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        (lambda: g.Lag("month"), "the axes are v, year"),
        (lambda: g.Lag("v"), "needs an ordered axis"),
        (lambda: g.Lag("year", 4), "joins nothing"),
        (lambda: g.Lag("year", -1), "1 or more"),
        (lambda: g.Lag("year") * g.Lag("year"), "two operators on the axis"),
        (lambda: g.Diffusion("year"), "a grid, a graph or a mesh"),
        (lambda: g.Arrow("v", "a", "c"), "has only a, b"),
        (lambda: g.Matrix("v", np.eye(3)), "has 2 values"),
        (lambda: (g.Coefficient("a", start=1) + g.Coefficient("a", fixed=1)) * g.Lag("year"), "different values"),
    ],
)
def test_a_faulty_path_is_explained(paths, message):
    with pytest.raises(InputError, match=message):
        g.PathPrecision(paths(), nn.Kronecker(g.Variables("v", "ab"), g.Steps("year"))).setup(YEARS)


@pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning")
@pytest.mark.parametrize("form", [np.asarray, sp.coo_array, lambda a: torch.tensor(a).to_sparse(), torch_sparse_tensor])
def test_a_users_precision_and_operator_in_any_form(form):
    dense = np.array([[2, -1, 0], [-1, 2.5, -1], [0, -1, 2]])
    known = nn.KnownPrecision("site", form(dense), ["c", "a", "b"])
    check(known, dense)
    assert known.project(pd.DataFrame({"site": ["a", "c"]})).indices.tolist() == [1, 0]
    precision = g.PathPrecision(g.Matrix("site", form(np.eye(3, k=1) / 2)), known)
    precision.setup(YEARS)
    check(precision, sandwich(np.eye(3, k=1) / 2, dense))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [([[2, 0], [-1, 2]], "symmetric"), ([[0.1, -0.1], [-0.1, 0.1]], "positive definite"), ([[1, 0]], "shape")],
)
def test_a_faulty_precision_is_explained(matrix, message):
    with pytest.raises(InputError, match=message):
        nn.KnownPrecision("site", matrix)


@pytest.mark.parametrize(
    ("operator", "inside", "beyond"),
    [
        (g.Neighbours("cell"), 0.99, 1.01),
        (g.Neighbours("cell") * g.Arrow("v", "b", "b"), -0.99, -1.01),
        (g.Diffusion("cell"), -1.99, -2.01),
    ],
)
def test_paths_among_places_stop_at_their_first_singular_point(operator, inside, beyond):
    cells = g.Places("cell", g.Graph.grid(pd.DataFrame({"x": [0, 4], "y": [0, 4]}), cell_size=2))
    paths = g.Coefficient("rho", start=inside) * operator + 5 * g.Arrow("v", "a", "b")
    precision = g.PathPrecision(paths, nn.Kronecker(g.Variables("v", "ab"), cells))
    precision.setup(YEARS)
    structure, values = precision.system()
    system = sp.coo_array((values.detach(), (structure.rows, structure.cols))).toarray()
    assert 0 < np.linalg.eigvals(system).real.min() < 0.011
    precision.path.start(beyond)
    with pytest.raises(NumericalError, match=f"past a singular point at rho = {beyond}"):
        precision.logdet()
