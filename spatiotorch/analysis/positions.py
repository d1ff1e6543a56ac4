"""The values along which a population's centre and edges are measured."""

import re
from collections.abc import Sequence

import numpy as np
from pandas.api.types import is_list_like

from spatiotorch.analysis.terms import model_mesh
from spatiotorch.domains.longitudes import is_longitude, unwrapped
from spatiotorch.errors import InputError
from spatiotorch.formulas.expression import Expression
from spatiotorch.nn.model import LatentModel
from spatiotorch.results.grid import Cells
from spatiotorch.results.row_arguments import PerRow, is_vector, own_name, per_row
from spatiotorch.tables import has_column
from spatiotorch.tables.columns import same_name

Along = Sequence[str] | PerRow


def positions_along(
    model: LatentModel, cells: Cells, along: Along | None, amount: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Each entry of `along` at the cells' rows; by default the mesh's coordinates. `amount` weights longitudes."""
    mesh, grid = model_mesh(model), cells.grid
    if along is None and mesh is not None:
        along = mesh.coordinates
    if is_vector(along, grid):
        positions = {own_name(along, "position"): per_row(along, grid, "along")[cells.origin]}  # type: ignore[arg-type]
    elif names := [along] if isinstance(along, str) else list(along) if is_list_like(along) else []:  # type: ignore[arg-type]
        positions = {str(name): _values(str(name), cells) for name in names}
    else:
        raise InputError('Name the columns of the grid to measure along, as in along=["x", "y"] or along="depth".')
    return {name: unwrapped(v, amount) if holds_longitudes(model, name, v) else v for name, v in positions.items()}


def holds_longitudes(model: LatentModel, name: str, values: np.ndarray) -> bool:
    mesh = model_mesh(model)
    if mesh is not None and mesh.crs is not None and same_name(name, mesh.coordinates[0]):
        return True
    # An expression of the longitude, such as lon * 111, is in the user's own terms.
    return not re.search(r"[*/+^%]|\s-", name) and is_longitude(name, values)


def _values(name: str, cells: Cells) -> np.ndarray:
    """From the user's own rows, unless it needs the time or species that they were repeated for."""
    if name in cells.grid.columns or all(has_column(cells.grid, own) for own in Expression(name).columns):
        return per_row(name, cells.grid, "along")[cells.origin]
    return Expression(name).learn(cells.grid)(cells.table)
