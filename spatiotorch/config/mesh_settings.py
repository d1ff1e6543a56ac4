"""The `mesh:` key of a config: a mesh from two files, or made from the data's positions."""

from collections.abc import Sequence
from typing import Any, Self

import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, model_validator

from spatiotorch.config.files import Files
from spatiotorch.domains.coordinates import column_pair, longitude_first
from spatiotorch.domains.gis_positions import data_crs, placed
from spatiotorch.domains.mesh import Mesh, Projection
from spatiotorch.nn.precisions.anisotropy import Anisotropy
from spatiotorch.nn.precisions.barrier import RANGE_FRACTION, Barrier
from spatiotorch.nn.precisions.matern import Matern, MeshPrecision
from spatiotorch.nn.precisions.nonstationary import NonstationaryMatern
from spatiotorch.tables import numeric_column
from spatiotorch.tables.read.shapes import Shapes

MAKING = {"cutoff", "knots", "extension", "boundary", "min_angle", "max_edge"}


class BarrierSettings(BaseModel):
    """Land that correlation goes round: a table of corners or a GIS file."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    path: str
    layer: str | None = None
    range_fraction: float = Field(default=RANGE_FRACTION, gt=0, le=1)


class NonstationarySettings(BaseModel):
    """The arguments of `NonstationaryMatern`, with a path for `covariates`."""

    model_config = ConfigDict(extra="forbid")

    range_by: str | None = None
    sd_by: str | None = None
    covariates: str | None = None


class MeshSettings(BaseModel):
    """Either `vertices` and `triangles`, or the arguments of `Mesh.from_points` with a path for `boundary`."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    vertices: str | None = None
    triangles: str | None = None
    cutoff: float | None = Field(default=None, gt=0)
    knots: int | None = Field(default=None, ge=3)
    extension: float | None = Field(default=None, ge=0)
    boundary: str | None = None
    min_angle: float | None = Field(default=None, gt=0)
    max_edge: float | None = Field(default=None, gt=0)
    subdivide: int | None = Field(default=None, ge=1)
    projection: Projection = "linear"
    barrier: BarrierSettings | None = None
    nonstationary: NonstationarySettings | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.vertices is None) != (self.triangles is None):
            raise ValueError("a mesh from files needs both `vertices` and `triangles`")
        if self.vertices is not None and self._making():
            raise ValueError(f"a mesh from files is used as it is: remove {', '.join(self._making())}, or the files")
        if self.vertices is None and (self.cutoff is None) == (self.knots is None):
            raise ValueError("give one of `cutoff`, `knots`, or the files `vertices` and `triangles`")
        if self.barrier is not None and self.nonstationary is not None:
            raise ValueError("a field has a `barrier` or is `nonstationary`, not both")
        return self

    def build(
        self, table: pd.DataFrame, coordinates: Sequence[str], crs: str | int | None, files: Files, *, owner: str
    ) -> Mesh:
        """The mesh for these observations. One that is made here is remembered by `files`.

        Args:
            owner: its place in the config, which tells the meshes of one model apart. Saved runs rely on its spelling.
        """
        names = column_pair(coordinates)
        if self.vertices is not None and self.triangles is not None:
            tables = files.table(self.vertices), files.table(self.triangles)
            return Mesh.from_files(*tables, coordinates=names, crs=crs).subdivided(self.subdivide or 1)

        def make() -> dict[str, Any]:
            arguments, ordered = self._making(), names if crs is None else longitude_first(names)
            points = pd.DataFrame({name: numeric_column(table, name) for name in ordered}, index=table.index)
            points.attrs = table.attrs
            if self.boundary is not None:
                shapes, stated = polygons_in(self.boundary, None, ordered, files, "boundary")
                own = data_crs(crs, table)
                arguments["boundary"] = placed(shapes, stated, ordered, own, points.to_numpy(), "boundary")
            return Mesh.from_points(points, crs=crs, **arguments).to_arrays()

        return Mesh.from_arrays(files.remember(f"mesh of {owner}", make)).subdivided(self.subdivide or 1)

    def matern(
        self, mesh: Mesh, files: Files, anisotropy: Anisotropy | bool = False, table: pd.DataFrame | None = None
    ) -> MeshPrecision:
        """A new precision, with a range of its own, on the mesh that `build` gave for `table`."""
        if (varying := self.nonstationary) is not None:
            covariates = None if varying.covariates is None else files.table(varying.covariates)
            formulas = varying.model_dump(exclude={"covariates"})
            return NonstationaryMatern(mesh, covariates, **formulas, anisotropy=anisotropy, projection=self.projection)
        if self.barrier is None:
            return Matern(mesh, anisotropy=anisotropy, projection=self.projection)
        shapes, stated = polygons_in(self.barrier.path, self.barrier.layer, mesh.coordinates, files, "land")
        land = placed(shapes, stated, mesh.coordinates, data_crs(mesh.crs, table), mesh.vertices, "land")
        fraction = self.barrier.range_fraction
        return Barrier(mesh, land, range_fraction=fraction, anisotropy=anisotropy, projection=self.projection)

    def _making(self) -> dict[str, Any]:
        return self.model_dump(include=MAKING, exclude_none=True)


def polygons_in(path: str, layer: str | None, coordinates: Sequence[str], files: Files, what: str) -> Shapes:
    from spatiotorch.domains.polygons import polygons_from_table

    if files.holds_shapes(path, layer):
        return files.shapes(path, layer)
    return polygons_from_table(files.table(path), coordinates, f"{what} in {path}"), None
