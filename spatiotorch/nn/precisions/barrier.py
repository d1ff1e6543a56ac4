"""A Matérn field whose correlation goes round land (Bakka, Vanhatalo, Illian, Simpson and Rue 2019).

The field solves u − ∇·(r² / 8) ∇u = r √(π / 2) W, with r = range on water and f · range on land. With lumped mass,

    Q = K (C_water + f² C_land)⁻¹ K / (4π κ²),    K = κ² C + G_water + f² G_land,    κ = √8 / range

which is the ordinary Matérn precision where there is no land.
"""

import warnings
from typing import Any, final

import numpy as np
import pandas as pd

from spatiotorch.domains.coordinates import describe_box
from spatiotorch.domains.gis_positions import data_crs, placed, read_polygons
from spatiotorch.domains.mesh import Mesh, Projection
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.nn.precisions.anisotropy import Anisotropy
from spatiotorch.nn.precisions.matern import MeshPrecision

RANGE_FRACTION = 0.1
# Stations on the shore are half on land by the measure of `Barrier.setup`, so only a larger share is suspect.
MAX_SHARE_ON_LAND = 2 / 3


@final
class Barrier(MeshPrecision):
    """A Matérn field with nominal variance 1 in open water. The other arguments are those of `Matern`.

    Args:
        land: shapely polygons, one outline's corners or a table of corners, in the coordinates of the data; or a GIS
            file. A triangle is land if its centre is, so land narrower than the triangles lets correlation through.
        range_fraction: the range on land as a share of the range on water. It is not estimated.

    Attributes:
        on_land: a boolean for each triangle.
        land: the shapes, in the coordinates of the data.
    """

    def __init__(
        self,
        mesh: Mesh,
        land: Any,
        *,
        range_fraction: float = RANGE_FRACTION,
        range: float | None = None,
        anisotropy: Anisotropy | bool = False,
        projection: Projection = "linear",
    ) -> None:
        if not 0 < range_fraction <= 1:
            raise InputError(f"`range_fraction` must be above 0 and at most 1, not {range_fraction}.")
        shapes, stated = read_polygons(land, mesh.coordinates, "land")
        land = placed(shapes, stated, mesh.coordinates, data_crs(mesh.crs, None), mesh.vertices, "land")
        on_land = _on_land(mesh, land)
        where = f"The mesh spans {describe_box(mesh.vertices)}{'' if mesh.crs is None else ' km'}."
        if on_land.all():
            raise InputError(f"The whole mesh is on land. {where} The polygons must outline the land, not the water.")
        if not on_land.any():
            warnings.warn(
                f"No triangle has its centre on land, so the barrier does nothing. {where} Check that the land is in "
                "the coordinates of the data, and that the mesh is fine enough to show it.",
                SpatiotorchWarning,
                stacklevel=2,
            )
        super().__init__(mesh, np.where(on_land, range_fraction**2, 1.0), range, anisotropy, projection)
        self.on_land, self.range_fraction, self.land = on_land, range_fraction, land

    def setup(self, table: pd.DataFrame) -> None:
        super().setup(table)
        land_at_vertex = self.mesh.elements(self.on_land).mass / self.mesh.elements().mass
        if (self.project(table) @ land_at_vertex).mean() > MAX_SHARE_ON_LAND:
            warnings.warn(
                "Most of the observations lie on the barrier. Its polygons must outline the land, not the water.",
                SpatiotorchWarning,
                stacklevel=2,
            )

    def _follow_mesh(self, weights: np.ndarray | None = None) -> None:
        self.on_land = _on_land(self.mesh, self.land)
        super()._follow_mesh(np.where(self.on_land, self.range_fraction**2, 1.0))


def _on_land(mesh: Mesh, land: Any) -> np.ndarray:
    from spatiotorch.domains.polygons import lie_on

    return lie_on(mesh.vertices[mesh.triangles].mean(axis=1), mesh.crs, land, "land")
