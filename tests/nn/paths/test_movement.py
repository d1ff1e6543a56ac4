import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as draw

import spatiotorch as st
from spatiotorch import graphical as g
from spatiotorch import nn
from tests.domains.lattice import lattice
from tests.path_models import written_rates
from tests.surveys import small_mesh, small_survey


def grid(side=4, size=2.0):
    x, y = size * np.indices((side, side)).reshape(2, -1)
    return pd.DataFrame({"x": x, "y": y, "depth": np.random.default_rng(0).normal(size=side**2)})


def matrix_of(paths, axis, table):
    """P, for paths along one axis."""
    precision = g.PathPrecision(paths, axis)
    precision.setup(table)

    def now():
        structure, values = precision.system()
        return np.eye(axis.size) - sp.coo_array((values.detach(), (structure.rows, structure.cols))).toarray()

    return now


def domain(kind):
    """The axis, its name, a table of its places, their weights as neighbours, and their areas."""
    if kind == "grid":
        graph = g.Graph.grid(grid())
        return g.Places("cell", graph), "cell", grid(), graph.adjacency.toarray(), np.full(16, 4.0)
    mesh = st.Mesh.from_points(small_survey()[["x", "y"]], cutoff=1.2)
    table, elements = pd.DataFrame(mesh.vertices, columns=["x", "y"]).eval("depth = sin(x) + y"), mesh.elements()
    return nn.Matern(mesh), "space", table, np.maximum(-elements.stiffness.toarray(), 0), elements.mass


@pytest.mark.parametrize("kind", ["grid", "mesh"])
@given(rate=draw.floats(0.01, 10), slope=draw.floats(-2, 2))
def test_movement_conserves_numbers_and_settles_on_the_preference(kind, rate, slope):
    axis, name, table, neighbours, areas = domain(kind)
    rates = matrix_of(movement := g.Movement(name, "depth"), axis, table)
    movement.diffusion_rate.start(rate)
    movement.preference.start([slope])
    preference = slope * table["depth"].to_numpy()
    np.testing.assert_allclose(rates(), written_rates(neighbours, areas, rate, preference), atol=1e-9)
    step = np.linalg.inv(np.eye(axis.size) - rates())
    assert step.min() > -1e-12
    np.testing.assert_allclose(areas @ step, areas)
    np.testing.assert_allclose(step @ np.exp(preference), np.exp(preference))


def test_without_a_preference_it_is_diffusion_whose_coefficient_is_the_squared_displacement():
    mesh = lattice(15, 15)
    table = pd.DataFrame(mesh.vertices, columns=["x", "y"])
    rates = matrix_of(movement := g.Movement(), nn.Matern(mesh), table)
    movement.diffusion_rate.start(0.05)
    np.testing.assert_allclose(rates(), matrix_of(0.2 * g.Diffusion("space"), nn.Matern(mesh), table)(), atol=1e-12)
    spread = g.PathPrecision(0.2 * g.Diffusion("space") + g.Lag("year"), nn.Kronecker(g.Steps("year"), nn.Matern(mesh)))
    spread.setup(table.assign(year=np.arange(225) % 3))
    displacement = g.mean_squared_displacement(spread)
    np.testing.assert_allclose(displacement[["estimate", "total"]], [[0.2, 1], [0.4, 1], [0.6, 1]], rtol=1e-4)


class TestMovementOnAMesh(st.testing.TermContract):
    def make(self):
        paths = g.Movement("space", "depth") + g.Coefficient("survival") * g.Lag("year")
        return g.PathField(paths, nn.Kronecker(g.Steps("year"), nn.Matern(small_mesh())))

    def table(self):
        return small_survey(rows=60)


@pytest.mark.parametrize("kind", ["grid", "mesh"])
def test_a_rate_and_a_preference_are_recovered_from_a_config(kind, tmp_path):
    table, rng, mesh = grid(7, 1.0), np.random.default_rng(1), lattice(7, 7)
    axis, root = {"grid": ["x", "y"]}, np.eye(49)
    neighbours, areas = g.Graph.grid(table).adjacency.toarray(), np.ones(49)
    if kind == "mesh":
        table[["x", "y"]], axis = mesh.vertices, mesh
        neighbours, areas = np.maximum(-mesh.elements().stiffness.toarray(), 0), mesh.elements().mass
        root = np.linalg.cholesky(np.linalg.inv(nn.Matern(mesh, range=2).to_scipy().toarray()))
    step = np.linalg.inv(np.eye(49) - written_rates(neighbours, areas, 0.4, 0.8 * table["depth"].to_numpy()))
    state, years = np.zeros(49), []
    for year in range(20):
        state = step @ (0.8 * state + root @ rng.normal(size=49))
        years.append(table.drop(columns="depth").assign(year=year, z=rng.normal(state, 0.2)))
    paths = {"move": {"site": {"movement": {"preference": "depth", "habitat": table}}}, "survival": {"year": "lag"}}
    keys = {"formula": "z ~ 1", "family": "gaussian", "axes": {"year": "ordered", "site": axis}, "paths": paths}
    fit = g.fit(pd.concat(years), progress=False, **keys)
    for name, truth in {"diffusion_rate": 0.4, "preference[depth]": 0.8, "path[survival]": 0.8}.items():
        estimate, se = fit.parameters.loc[f"field.{name}", ["estimate", "se"]]
        assert abs(estimate - truth) < 3 * se < truth
    assert g.path_table(fit)["estimate"][0] == pytest.approx(fit.parameters.loc["field.diffusion_rate", "estimate"])
    fit.save(tmp_path / "run")
    pd.testing.assert_frame_equal(st.load(tmp_path / "run").predict(), fit.predict())


class Scaled(nn.Module):
    def __init__(self, matrix, form):
        super().__init__()
        self.matrix, self.form, self.weight = matrix.tocoo(), form, nn.Parameter(0.3)

    def forward(self):
        values = self.weight.value * torch.tensor(self.matrix.data)
        whole = torch.sparse_coo_tensor(np.stack(self.matrix.coords), values, self.matrix.shape, check_invariants=True)
        return {"values": values, "sparse": whole, "dense": whole.to_dense()}[self.form]


@pytest.mark.parametrize("form", ["values", "sparse", "dense"])
def test_a_learned_sparse_matrix_has_the_pattern_likelihood_and_gradient_of_the_constant_one(form):
    table = pd.concat([grid().assign(year=year) for year in range(3)]).assign(n=np.arange(48) % 5)
    graph, found = g.Graph.grid(table), []
    averaging = graph.averaging().tocsr().sorted_indices()
    learned = g.Matrix("cell", Scaled(averaging, form), pattern=None if form == "sparse" else averaging)
    for operator in (learned, g.Coefficient("weight", start=0.3) * g.Matrix("cell", averaging)):
        field = g.PathField(operator + 0.5 * g.Lag("year"), nn.Kronecker(g.Steps("year"), g.Places("cell", graph)))
        laplace = st.Laplace(nn.LatentModel("n", nn.Poisson(), {"field": field}), table)
        weight = learned.module.weight if operator is learned else field.precision.path
        slope = torch.autograd.grad(laplace(), weight.raw)[0] / torch.autograd.grad(weight.value.sum(), weight.raw)[0]
        found.append([field.precision.pattern.nnz, laplace.nll.item(), slope.item()])
        assert np.isnan(g.path_table(field)["estimate"][0]) == (operator is learned)
    np.testing.assert_allclose(*found, rtol=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: g.Movement("cell", torch.nn.Linear(1, 1)), "needs `inputs`"),
        (lambda: g.Movement("cell", ["depth"]), "takes a formula"),
        (lambda: g.Movement("cell", "dpeth"), "dpeth"),
        (lambda: g.Matrix("cell", Scaled(sp.eye_array(16), "values")), "give `pattern`"),
        (lambda: g.Matrix("cell", Scaled(sp.eye_array(16), "values"), pattern=np.ones((16, 16))), "256 entries"),
    ],
)
def test_a_wrong_operator_is_explained(make, message):
    with pytest.raises(st.InputError, match=message):
        matrix_of(make(), g.Places("cell", g.Graph.grid(grid())), grid())()
