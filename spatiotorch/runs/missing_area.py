"""A grid may give no `area`. Its totals are then in cells, and every place that shows them says so."""

import warnings

import pandas as pd

from spatiotorch.analysis.results import joined
from spatiotorch.errors import SpatiotorchWarning
from spatiotorch.results.grid import COUNTED_AS_ONE


def warn_of_no_area() -> None:
    warnings.warn(
        "The config's grid has no `area`, so each cell counts as 1: the index is a sum of densities, not a total, and "
        "areas are numbers of cells. Give `grid.area` (a column or a number), or `area: 1` if that is what you mean.",
        SpatiotorchWarning,
        stacklevel=2,
    )


def noted_as_cells(index: pd.DataFrame) -> pd.DataFrame:
    return index.assign(note=[joined(note, COUNTED_AS_ONE) for note in index["note"]])
