"""The `report.land` key of a config. The polygons are kept with the run, so that its report needs no other file."""

from collections.abc import Mapping, Sequence

import numpy as np

from spatiotorch.config.files import Files
from spatiotorch.domains.land import Land

_KEY = "land of the report"


def remember_land(path: str, coordinates: Sequence[str], files: Files) -> None:
    files.remember(_KEY, lambda: Land.of(files.resolve(path), coordinates).to_arrays())


def remembered_land(arrays: Mapping[str, dict[str, np.ndarray]]) -> Land | None:
    return Land.from_arrays(arrays[_KEY]) if _KEY in arrays else None
