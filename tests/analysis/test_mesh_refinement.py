"""A mesh that is too coarse for its range is noticed, and a refit on a finer one equals a fit made there directly."""

import numpy as np
import pandas as pd
import pytest
import shapely

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.analysis.mesh_refinement import refine_mesh
from spatiotorch.domains.elements import signed_areas, smallest_angles
from spatiotorch.errors import InputError, TooLargeError
from spatiotorch.training.checks.mesh_resolution import mesh_checks


@pytest.fixture(scope="module")
def hauls():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 100, (360, 2)), columns=["x", "y"])
    table = table.assign(year=np.tile([1, 2, 3], 120), species=np.repeat(["cod", "hake"], 180))
    smooth = np.sin(table["x"] / 14) * np.cos(table["y"] / 16) + np.sin(table["y"] / 20 + 2 * table["year"]) / 2
    return table.assign(z=3 + smooth + rng.normal(0, 0.3, 360), noise=np.tile([1.0, -1.0], 180))


@pytest.fixture(scope="module")
def mesh(hauls):
    return st.Mesh.from_points(hauls[["x", "y"]], cutoff=22)


def fitted(term, table, response="z", **options):
    model = nn.LatentModel(response, nn.Gaussian(), {"fixed": nn.Fixed("1"), "spatial": term})
    return st.fit(model, table, progress=False, **options)


@pytest.mark.parametrize("factor", [2, 3, 5])
def test_subdivision_keeps_the_region_and_the_shapes(mesh, hauls, factor):
    fine = mesh.subdivided(factor)
    before, after = (each.vertices[each.triangles] for each in (mesh, fine))
    np.testing.assert_allclose(signed_areas(after), np.repeat(signed_areas(before), factor**2) / factor**2)
    np.testing.assert_allclose(smallest_angles(after), np.repeat(smallest_angles(before), factor**2))
    # A field of the coarse mesh is one of the fine mesh too.
    values = np.random.default_rng(factor).normal(size=mesh.n_vertices)
    carried = mesh.project(pd.DataFrame(fine.vertices, columns=["x", "y"])) @ values
    np.testing.assert_allclose(fine.project(hauls) @ carried, mesh.project(hauls) @ values, atol=1e-9)
    np.testing.assert_array_equal(fine.subdivided(2).vertices, mesh.subdivided(2 * factor).vertices)


@pytest.mark.parametrize(("reach", "noted"), [(20.0, True), (80.0, False)])
def test_a_range_below_the_edges_is_noted(mesh, hauls, reach, noted):
    fit = fitted(nn.Field(nn.Matern(mesh)), hauls, fixed={"range": reach})
    found = mesh_checks(fit.posterior, fit.table)
    assert [check.status for check in found] == ["note"] * noted
    assert all("'spatial' is 20" in check.message for check in found)
    assert fit.converged


def test_the_range_of_a_field_of_zero_is_not_judged(mesh, hauls):
    twice = hauls.iloc[np.repeat(np.arange(180), 2)].assign(noise=hauls["noise"].to_numpy())
    fit = fitted(nn.Field(nn.Matern(mesh)), twice, "noise", fixed={"range": 20.0})
    assert mesh_checks(fit.posterior, fit.table) == []


@pytest.mark.parametrize(
    "term",
    [
        lambda mesh: nn.Field(nn.Kronecker(nn.AR1("year"), nn.Matern(mesh, anisotropy=True))),
        lambda mesh: nn.Field(nn.Barrier(mesh, shapely.box(40, -50, 55, 60))),
    ],
)
def test_a_refit_is_the_fit_on_the_finer_mesh(mesh, hauls, term):
    coarse, direct = fitted(term(mesh), hauls), fitted(term(mesh.subdivided()), hauls)
    grid, before = hauls[["x", "y"]], coarse.predict()
    result = refine_mesh(coarse, grid, area=2)
    assert result.nll_change == pytest.approx(direct.nll - coarse.nll, abs=1e-4)
    first, second = (st.abundance_index(fit, grid, area=2)["bias_corrected"] for fit in (coarse, direct))
    np.testing.assert_allclose(result.index["change"], second / first - 1, atol=1e-4)
    assert f"{result.index['change'].abs().max():.1%}" in result.summary()
    pd.testing.assert_frame_equal(coarse.predict(), before)


MESH = "mesh: {cutoff: 30}"
MODELS = {
    "distribution": f"formula: z ~ 1, family: gaussian, time: year, spatiotemporal: iid, {MESH}",
    "graphical": f"formula: z ~ 1, family: gaussian, axes: {{year: ordered, site: {{{MESH}}}}}",
    "joint_gp": "response: z, species: species, family: gaussian, scalable: true, "
    f"terms: {{space: {{inputs: [x, y], kernel: matern32, {MESH}}}}}",
    "community": f"response: z, species: species, time: year, family: gaussian, {MESH}",
}
for method in ("temporal_effect", "two_stage", "lagrange"):
    MODELS[f"distribution, density_dependence: {{method: {method}}}"] = MODELS["distribution"].replace("1", "C(year)")


@pytest.mark.filterwarnings("ignore::spatiotorch.errors.ConvergenceWarning")
@pytest.mark.parametrize("kind", MODELS)
def test_every_type_of_model_is_refined_saved_and_loaded(hauls, tmp_path, kind):
    hauls.to_csv(tmp_path / "hauls.csv", index=False)
    hauls[["x", "y"]].to_csv(tmp_path / "grid.csv", index=False)
    grid = "grid: {path: grid.csv, area: 1}\n" * ("density" in kind)
    (tmp_path / "c.yaml").write_text(f"data: hauls.csv\n{grid}model: {{type: {kind}, {MODELS[kind]}}}")
    coarse = st.read_config(tmp_path / "c.yaml").fit(progress=False, max_steps=1, standard_errors=False)
    mesh_checks(coarse.posterior, coarse.table)
    result = refine_mesh(coarse, max_steps=0)
    assert result.vertices[1] > 3 * result.vertices[0]
    # A fit moves a start that lies on a bound a little way off it.
    np.testing.assert_allclose(result.fit.parameters["estimate"], coarse.parameters["estimate"], rtol=1e-4, atol=1e-9)
    result.fit.save(tmp_path / "fine")
    pd.testing.assert_frame_equal(st.load(tmp_path / "fine").predict(), result.fit.predict(), atol=1e-5)


def test_what_cannot_be_refined_is_explained(mesh, hauls):
    with pytest.raises(InputError, match="no mesh to refine"):
        refine_mesh(fitted(nn.Field(nn.IID("year")), hauls))
    with pytest.raises(TooLargeError, match="fewer parts"):
        mesh.subdivided(1000)
