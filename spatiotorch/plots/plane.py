"""The plane of a map: the columns that place a row, their projection, and so the names and the unit of the axes."""

import re
from dataclasses import dataclass
from typing import Self

from spatiotorch.domains.coordinates import DEGREE_NAME
from spatiotorch.domains.mesh import Mesh

_UNIT = re.compile(r"(?<![a-z])(km|m|nmi)[)\]]?$")


@dataclass(frozen=True)
class Plane:
    coordinates: tuple[str, ...] = ("x", "y")
    crs: str | None = None

    @classmethod
    def of(cls, mesh: Mesh) -> Self:
        return cls(tuple(mesh.coordinates), mesh.crs)

    @property
    def names(self) -> tuple[str, ...]:
        return self.coordinates if self.crs is None else ("Easting (km)", "Northing (km)")

    @property
    def unit(self) -> str | None:
        """Of distance along the first axis. Without a projection, only a name such as x_km tells it."""
        name = self.names[0].lower()
        if found := _UNIT.search(name):
            return found[1]
        return "degrees" if DEGREE_NAME.search(name) else None
