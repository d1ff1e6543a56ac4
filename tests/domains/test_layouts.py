"""Graphs, outlines and positions as other programs write them give what the plain form gives."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import spatiotorch as st
from spatiotorch.domains.polygons import polygons_from_table
from spatiotorch.graphical import Graph, Tree

NAMES = ["Adams", "Van Wert", "Clark", "Darke", "Erie"]
EDGES = pd.DataFrame({"from": [NAMES[i] for i in (0, 0, 1, 2)], "to": [NAMES[i] for i in (1, 2, 2, 3)]})
MATRIX = np.array([[0, 1, 1, 0, 0], [1, 0, 1, 0, 0], [1, 1, 0, 1, 0], [0, 0, 1, 0, 0], [0, 0, 0, 0, 0]])


def neighbours(graph):
    return {frozenset(pair) for pair in graph.to_edges().iloc[:, :2].dropna().to_numpy()}


@pytest.mark.parametrize("columns", [NAMES, [name.replace(" ", ".") for name in NAMES], [f"V{i}" for i in range(1, 6)]])
def test_an_adjacency_matrix_is_the_graph_of_its_edges(columns, tmp_path):
    pd.DataFrame(MATRIX, NAMES, columns).to_csv(tmp_path / "matrix.csv")
    graph = Graph.from_edges(st.read_table(tmp_path / "matrix.csv"))
    assert neighbours(graph) == neighbours(Graph.from_edges(EDGES))
    assert "Erie" in graph.to_edges().iloc[:, 0].tolist()


def test_half_a_matrix_and_an_unused_column_are_named():
    with pytest.raises(st.InputError, match="one way only"):
        Graph.from_edges(pd.DataFrame(np.triu(MATRIX), NAMES, NAMES))
    with pytest.warns(st.SpatiotorchWarning, match="border_km"):
        Graph.from_edges(EDGES.assign(border_km=[1, 2, 3, 4]))


@pytest.mark.parametrize("neighbour", [None, "Erie"])
def test_an_island_is_independent_of_the_rest(neighbour):
    edges = pd.concat([EDGES, pd.DataFrame({"from": ["Erie"], "to": [neighbour]})], ignore_index=True)
    table = pd.DataFrame({"county": NAMES * 8, "n": np.random.default_rng(0).poisson([3, 6, 9, 20, 2] * 8)})
    keys = {"formula": "n ~ 1", "family": "poisson", "paths": {"rho": {"county": "neighbours"}}, "fixed": {"path": 0.5}}
    fits = [
        st.graphical.fit(table, axes={"county": {"graph": graph}}, progress=False, **keys)
        for graph in (edges, pd.DataFrame(MATRIX, NAMES, NAMES))
    ]
    assert fits[0].nll == pytest.approx(fits[1].nll)
    assert sorted((fits[0].model["field"].precision.to_scipy().toarray() != 0).sum(1))[:2] == [1, 4]


def test_twin_tips_point_to_the_branches():
    table = pd.DataFrame({"species": list("ABCD"), "mass": [1.0, 2.0, 3.0, 5.0]})
    axes = {"species": {"tree": Tree.parse("((A:0,B:0):1,(C:0.5,D:0.5):0.5);"), "process": "brownian"}}
    with pytest.raises(st.InputError, match="branches"):
        st.graphical.fit(table, responses=["mass"], family="exact", axes=axes, progress=False)


WEST, EAST = [(0, 0), (1, 0), (1, 2), (0, 2)], [(3, 0), (4, 0), (4, 1), (3, 1)]
OPEN, CLOSED = (pd.DataFrame(rows, columns=["X", "Y"]) for rows in (WEST + EAST, WEST + WEST[:1] + EAST + EAST[:1]))
OUTLINES = {
    "PBSmapping": OPEN.assign(PID=[1] * 4 + [2] * 4, POS=[1, 2, 3, 4] * 2).sample(frac=1, random_state=0),
    "sf": CLOSED.assign(L1=1, L2=[1] * 5 + [2] * 5),
    "ggplot2": OPEN.assign(order=range(8), group=["1.1"] * 4 + ["1.2"] * 4),
    "closed rings": CLOSED,
    "maps": pd.DataFrame([*WEST, (np.nan, np.nan), *EAST], columns=["X", "Y"]),
}


@pytest.mark.parametrize("layout", OUTLINES)
def test_two_islands_stay_two(layout):
    land = shapely.union_all(polygons_from_table(OUTLINES[layout], ["x", "y"], "land"))
    assert land.equals(shapely.MultiPolygon([shapely.Polygon(WEST), shapely.Polygon(EAST)]))


def test_latitude_first_gives_the_true_distances():
    places = pd.DataFrame({"lat": [54.0, 54.0, 58.0, 57.0], "lon": [1.0, 7.0, 2.0, 6.0]})
    points = st.Mesh.from_points(places, cutoff=100, crs="auto").points(places)
    true = pyproj.Geod(ellps="WGS84").inv(1, 54, 7, 54)[2] / 1000
    assert np.linalg.norm(points[1] - points[0]) == pytest.approx(true, rel=1e-3)
