import numpy as np
import pandas as pd
import pytest
import torch

import spatiotorch as st
from spatiotorch import nn
from tests.domains.lattice import lattice
from tests.surveys import quiet_fit, small_mesh, small_survey


def at_vertices(mesh):
    return pd.DataFrame(mesh.vertices, columns=["x", "y"]).eval("east = x / x.max()").eval("north = y / y.max()")


def dense(mesh, ranges, sds):
    elements, kappa = mesh.elements(), np.sqrt(8) / ranges
    half = (np.diag(kappa**2 * elements.mass) + elements.stiffness.toarray()) / (np.sqrt(4 * np.pi) * kappa * sds)
    return half.T @ (half / elements.mass[:, None])


class TestContract(st.testing.PrecisionContract):
    def make(self):
        return nn.NonstationaryMatern(small_mesh(), range_by="depth + x", sd_by="y", anisotropy=True)

    def table(self):
        return small_survey(rows=60)


@pytest.mark.parametrize("columns", [["x", "y", "east", "north"], ["east", "north"]])
def test_it_is_the_written_matrix_and_without_effects_a_matern(columns):
    mesh = small_mesh()
    table = at_vertices(mesh)
    field = nn.NonstationaryMatern(mesh, table[columns], range_by="east", sd_by="north", range=2.0)
    torch.testing.assert_close(field.values(), nn.Matern(mesh, range=2.0).values())
    field.range_effect.start([0.7])
    field.sd_effect.start([-0.4])
    expected = dense(
        mesh, 2 * np.exp(0.7 * (table["east"].to_numpy() - 0.5)), np.exp(-0.4 * (table["north"].to_numpy() - 0.5))
    )
    np.testing.assert_allclose(field.to_scipy().toarray(), expected, atol=1e-12)


def test_the_effects_are_recovered_from_a_config_that_loads_and_refines(tmp_path):
    mesh, rng = lattice(10, 10), np.random.default_rng(0)
    table = at_vertices(mesh)
    east, north = (table[name].to_numpy() - 0.5 for name in ("east", "north"))
    root = np.linalg.cholesky(np.linalg.inv(dense(mesh, 3 * np.exp(east), np.exp(-0.8 * north))))
    rows = pd.concat(table.assign(year=year, z=rng.normal(root @ rng.normal(size=100), 0.2)) for year in range(12))
    options = {"mesh": mesh, "nonstationary": {"range_by": "east", "sd_by": "north", "covariates": table}}
    keys = {"formula": "z ~ 1", "family": "gaussian", "time": "year", "spatial": False, "spatiotemporal": "iid"}
    fit = st.distribution.fit(rows, mesh=options, progress=False, **keys)
    for name, truth in {"range": 3, "range_effect[east]": 1, "sd_effect[north]": -0.8}.items():
        estimate, se = fit.parameters.loc[f"spatiotemporal.{name}", ["estimate", "se"]]
        assert abs(estimate - truth) < 3 * se < abs(truth)
    fit.save(tmp_path / "run")
    pd.testing.assert_frame_equal(st.load(tmp_path / "run").predict(), fit.predict())


def test_a_finer_mesh_takes_the_covariates_again():
    def fitted(mesh):
        field = nn.NonstationaryMatern(mesh, sd_by="x")
        model = nn.LatentModel("size", nn.Gaussian(), {"fixed": nn.Fixed("depth"), "field": nn.Field(field)})
        return quiet_fit(model, small_survey(), fixed={"range": 2})

    assert st.refine_mesh(fitted(small_mesh())).fit.nll == pytest.approx(fitted(small_mesh().subdivided(2)).nll)


def test_covariates_in_other_units_draw_a_warning():
    with pytest.warns(st.SpatiotorchWarning, match="Check the units"):
        nn.NonstationaryMatern(small_mesh(), at_vertices(small_mesh()).eval("x = x / 1000"), sd_by="east")
