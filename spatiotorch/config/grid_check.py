"""Finds a grid's missing columns, missing values and cells outside the mesh before a fit has been paid for."""

import pandas as pd

from spatiotorch.errors import InputError
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.terms.offset import Offset
from spatiotorch.results.grid import Cells


def check_grid(model: LatentModel, table: pd.DataFrame, grid: pd.DataFrame, area: str, region: str | None) -> None:
    try:
        cells = Cells.from_grid(model, table, grid, area, () if region is None else region).table
        if len(cells) > len(grid):
            # The grid was repeated: each cell once and each repeat once say as much as all of them.
            cells = pd.concat([cells.iloc[: len(grid)], cells.iloc[len(grid) :: len(grid)]])
        model = model if model.covers(cells) else model.extended(cells)
        for slot in model.slots:
            if not isinstance(slot.term, Offset):
                slot.term.design(cells.iloc[: len(grid)])
                if len(cells) > len(grid):
                    slot.term.design(cells.iloc[len(grid) :])
    except InputError as error:
        raise type(error)(f"The model cannot predict on the `grid`. {error}") from error
