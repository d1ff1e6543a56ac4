import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch

from spatiotorch.domains.graph import Graph
from spatiotorch.errors import InputError, TooLargeError

CHAIN = np.array([[0, 2.0, 0, 0], [2, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])


def torch_sparse_tensor(dense):
    return pytest.importorskip("torch_sparse").SparseTensor.from_dense(torch.tensor(dense))


@pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning")
@pytest.mark.parametrize(
    "form", [np.asarray, sp.csc_matrix, lambda a: torch.tensor(a).to_sparse(), torch_sparse_tensor]
)
def test_any_kind_of_matrix_is_an_adjacency(form):
    expected = [[-1, 1, 0, 0], [2 / 3, -1, 1 / 3, 0], [0, 1, -1, 0], [0, 0, 0, 0]]
    np.testing.assert_allclose(Graph(form(CHAIN)).diffusion().toarray(), expected)


def test_an_edge_counts_once_however_often_it_is_listed():
    edges = pd.DataFrame({"from": ["a", "b", "b"], "to": ["b", "a", "c"], "weight": [2, 2, 1]})
    np.testing.assert_array_equal(Graph.from_edges(edges).adjacency.toarray(), CHAIN[:3, :3])
    downstream = Graph.from_edges(edges[1:], directed=True)
    np.testing.assert_array_equal(downstream.adjacency.toarray(), [[0, 2, 0], [0, 0, 0], [0, 1, 0]])
    assert downstream.distances(1).tolist() == [1, 0, 1]
    assert downstream.distances(0).tolist() == [0, np.inf, np.inf]
    with pytest.raises(InputError, match="different weights"):
        Graph.from_edges(edges.assign(weight=[1, 2, 1]))


def test_a_grid_finds_its_spacing_from_rounded_centres_and_fills_its_rectangle():
    table = pd.DataFrame({"x": [0, 0.333, 1.0, 0.667], "y": [5, 5.333, 5, 5.667]})
    graph = Graph.grid(table)
    assert (graph.size, graph.lattice.cell_size) == (12, pytest.approx(1 / 3))
    assert np.bincount(graph.adjacency.sum(axis=1).astype(int)).tolist() == [0, 0, 4, 6, 2]
    np.testing.assert_allclose(graph.entries("space").iloc[graph.positions(table, "space")], table, atol=1e-3)
    assert Graph.grid(table, fill=False).adjacency.nnz == 0
    with pytest.raises(InputError, match=r"1 row .* outside the grid"):
        graph.positions(pd.DataFrame({"x": [1000.0], "y": [5.0]}), "space")


def test_scattered_points_need_a_cell_size():
    table = pd.DataFrame(np.random.default_rng(0).random((50, 2)).round(2), columns=["x", "y"])
    with pytest.raises(InputError, match="Give `cell_size`"):
        Graph.grid(table)
    graph = Graph.grid(table, cell_size=0.25)
    assert np.abs(graph.lattice.centres[graph.positions(table, "space")] - table).max(axis=None) <= 0.125 + 1e-12
    with pytest.raises(TooLargeError, match="larger `cell_size`"):
        Graph.grid(table, cell_size=1e-6)


@pytest.mark.parametrize(
    ("matrix", "message"), [(-CHAIN, "zero or more"), (CHAIN[:2], "square"), (np.eye(2), "own neighbour")]
)
def test_a_faulty_adjacency_is_explained(matrix, message):
    with pytest.raises(InputError, match=message):
        Graph(matrix)
