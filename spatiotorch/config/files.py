"""The files that a recipe reads, kept so that a saved run can be rebuilt without them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatiotorch.tables import is_gis_file, read_shapes, read_table, read_text, shapes_as_geojson, shapes_from_geojson

_LAYER = "|layer="


@dataclass
class Files:
    """Reads paths relative to `folder`, once each, and remembers what it read under the path as it was written.

    `given` holds the data and the grid where Python passed data frames, under names that stand for their paths.
    """

    folder: Path = field(default_factory=Path)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    arrays: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    given: dict[str, pd.DataFrame] = field(default_factory=dict)

    def source(self, path: str) -> Path | pd.DataFrame:
        return self.given[path] if path in self.given else self.resolve(path)

    def resolve(self, path: str | Path) -> Path:
        # A config written on Windows may separate folders by backslashes.
        return self.folder / Path(str(path).replace("\\", "/")).expanduser()

    def table(self, path: str | Path) -> pd.DataFrame:
        if str(path) not in self.tables:
            self.tables[str(path)] = read_table(self.resolve(path))
        return self.tables[str(path)]

    def text(self, path: str | Path) -> str:
        if str(path) not in self.texts:
            self.texts[str(path)] = read_text(self.resolve(path))
        return self.texts[str(path)]

    def holds_shapes(self, path: str | Path, layer: str | None = None) -> bool:
        if _key(path, layer) in self.texts or str(path).lower().endswith((".geojson", ".json")):
            return True
        return str(path) not in self.tables and is_gis_file(self.resolve(path))

    def shapes(self, path: str | Path, layer: str | None = None) -> tuple[list[Any], str | None]:
        """The geometries of a GIS file and the CRS that it states. They are kept as GeoJSON text."""
        if (key := _key(path, layer)) not in self.texts:
            self.texts[key] = shapes_as_geojson(*read_shapes(self.resolve(path), layer))
        return shapes_from_geojson(self.texts[key], str(path))

    def remember(self, key: str, make: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """Arrays that were generated, such as a mesh, and that a later version might generate differently."""
        if key not in self.arrays:
            self.arrays[key] = make()
        return self.arrays[key]


def _key(path: str | Path, layer: str | None) -> str:
    return str(path) if layer is None else f"{path}{_LAYER}{layer}"


def path_of(key: str) -> str:
    """The file that a text was read from."""
    return key.partition(_LAYER)[0]
