"""Finds a grid's missing columns, missing values and cells outside the mesh before a fit has been paid for."""

import pandas as pd

from spatiotorch.errors import InputError
from spatiotorch.nn.model import LatentModel
from spatiotorch.results.grid import Cells, require_readable
from spatiotorch.results.row_arguments import PerRow


def check_grid(model: LatentModel, table: pd.DataFrame, grid: pd.DataFrame, area: PerRow, region: str | None) -> None:
    try:
        Cells.from_grid(model, table, grid, area, () if region is None else region)
        cells = Cells.from_grid(model, table, grid).table
        require_readable(model, cells, len(grid))
        if len(cells) > len(grid):
            # Each cell once and each repeat once say as much as all of them.
            firsts = cells.iloc[len(grid) :: len(grid)]
            require_readable(model, firsts, len(firsts))
    except InputError as error:
        raise type(error)(f"The model cannot predict on the `grid`. {error}") from error
