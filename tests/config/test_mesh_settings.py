import json

import numpy as np
import pandas as pd
import pytest
import shapely
from pydantic import ValidationError

from spatiotorch.config.files import Files
from spatiotorch.config.mesh_settings import MeshSettings
from spatiotorch.errors import InputError
from tests.domains.lattice import frame, lattice

HAULS = frame(np.random.default_rng(0).uniform([0.5, 0.5], [4, 9], (60, 2)))
SEA, ISLAND = shapely.box(0, 0, 10, 10), shapely.box(5, 2, 8, 6)


@pytest.fixture
def files(tmp_path):
    rings = [frame(shapely.get_coordinates(ring)).assign(polygon=name) for name, ring in (("b", ISLAND), ("a", SEA))]
    pd.concat(rings).to_csv(tmp_path / "sea.csv", index=False)
    rings[0].drop(columns="polygon").to_csv(tmp_path / "island.csv", index=False)
    feature = {"type": "Feature", "properties": {}, "geometry": shapely.geometry.mapping(SEA - ISLAND)}
    (tmp_path / "sea.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    (tmp_path / "broken.geojson").write_text('{"type": "Polygon"}')
    mesh = lattice(11, 11)
    frame(mesh.vertices).to_csv(tmp_path / "vertices.csv", index=False)
    pd.DataFrame(mesh.triangles, columns=list("abc")).to_csv(tmp_path / "triangles.csv", index=False)
    return Files(tmp_path)


@pytest.mark.parametrize("path", ["sea.csv", "sea.geojson"])
def test_a_boundary_with_a_hole(files, path):
    mesh = MeshSettings(cutoff=1, boundary=path).build(HAULS, ["x", "y"], None, files, owner="model")
    assert mesh.elements().mass.sum() == pytest.approx(88)


def test_a_broken_boundary_is_named(files):
    with pytest.raises(InputError, match=r"broken\.geojson"):
        MeshSettings(cutoff=1, boundary="broken.geojson").build(HAULS, ["x", "y"], None, files, owner="model")


def test_files_barrier_and_projection(files):
    barrier = {"path": "island.csv", "range_fraction": 0.2}
    settings = MeshSettings(vertices="vertices.csv", triangles="triangles.csv", projection="nearest", barrier=barrier)
    precision = settings.matern(settings.build(HAULS, ["x", "y"], None, files, owner="model"), files, True)
    assert (precision.on_land.sum(), precision.range_fraction) == (24, 0.2)
    assert precision.project(HAULS).nnz == len(HAULS)
    assert precision.anisotropy is not None


def test_a_generated_mesh_is_remembered_by_its_owner_alone(files):
    first = MeshSettings(cutoff=100).build(HAULS, ["x", "y"], "auto", files, owner="term a")
    later = MeshSettings(cutoff=100, min_angle=15)
    again = later.build(HAULS[:0], ["x", "y"], "auto", Files(arrays=files.arrays), owner="term a")
    np.testing.assert_array_equal(again.vertices, first.vertices)
    assert again.crs == first.crs
    assert MeshSettings(cutoff=50).build(HAULS, ["x", "y"], "auto", files, owner="term b").n_vertices > first.n_vertices


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "give one of"),
        ({"cutoff": 1, "knots": 10}, "give one of"),
        ({"vertices": "v.csv"}, "both"),
        ({"vertices": "v.csv", "triangles": "t.csv", "extension": 0}, "remove extension"),
        ({"cutof": 1}, "cutof"),
        ({"cutoff": 1, "barrier": {"path": "land.csv", "range_fraction": 2}}, "range_fraction"),
    ],
)
def test_contradictions_are_refused(settings, message):
    with pytest.raises(ValidationError, match=message):
        MeshSettings(**settings)
