"""Trees and graphs are written in forms from which they are read again."""

import numpy as np
import pytest

from spatiotorch.domains.graph import Graph
from spatiotorch.domains.tree import Tree
from spatiotorch.tables import read_table


def branches(tree):
    above = [tree.labels[parent] if parent >= 0 else None for parent in tree.parents]
    return dict(zip(tree.labels, zip(above, tree.lengths, strict=True), strict=True))


@pytest.mark.parametrize("seed", range(10))
def test_a_tree_is_read_from_its_text(seed):
    rng = np.random.default_rng(seed)
    parents = [-1, *(int(rng.integers(node)) for node in range(1, 30))]
    lengths = rng.exponential(size=30) * ~(np.isin(np.arange(30), parents) & (rng.random(30) < 0.3))
    names = [rng.choice(["", "95"]) if n in parents else f"it's (sp. {n}), [a]:" for n in range(30)]
    tree = Tree(parents, lengths, names)
    again = Tree.parse(tree.text)
    assert branches(again) == branches(tree)
    assert sorted(again.tips) == sorted(tree.tips)


def test_a_ladder_is_written_without_recursion():
    tree = Tree.parse("(" * 3000 + "a:1" + "".join(f",t{i}:1):1" for i in range(3000)) + ";")
    assert Tree.parse(tree.text).labels == tree.labels


@pytest.mark.parametrize("labels", [None, list("fedcba"), ["007", "7", "01E1", "a b", "0", "1.10"]])
@pytest.mark.parametrize("density", [0, 0.4])
def test_a_graph_is_read_from_its_edges(labels, density):
    rng = np.random.default_rng(1)
    matrix = rng.random((6, 6)) * (rng.random((6, 6)) < density) * (1 - np.eye(6))
    matrix[2] = matrix[:, 2] = 0
    graph = Graph(matrix, labels)
    again = Graph.from_edges(read_table(graph.to_edges()), directed=True)
    order = [[str(label) for label in again.labels].index(str(label)) for label in graph.labels]
    assert again.size == 6
    np.testing.assert_array_equal(again.adjacency.toarray()[np.ix_(order, order)], matrix)
