"""Finding things among a model's terms, and reading one term by itself."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from spatiotorch.domains.gis_positions import data_crs, with_positions
from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError
from spatiotorch.laplace.posterior import MEMORY_MB
from spatiotorch.nn.model import LatentModel, Slot
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import density_columns as density_columns
from spatiotorch.tables import column


def slots_of(model: LatentModel, kind: type) -> list[Slot]:
    return [slot for slot in model.slots if isinstance(slot.term, kind)]


def meshes(model: LatentModel) -> dict[str, Mesh]:
    """The mesh of each term that has one, by the term's name."""
    precisions = {slot.name: slot.term.precision for slot in model.slots}
    return {name: p.mesh for name, p in precisions.items() if p is not None and p.mesh is not None}


def model_mesh(model: LatentModel) -> Mesh | None:
    """The mesh of the model's first field that has one."""
    return next(iter(meshes(model).values()), None)


def places_of(rows: pd.DataFrame, mesh: Mesh) -> pd.DataFrame:
    """The coordinates of the rows, under their index, so that an error still names the lines of their file."""
    if not isinstance(rows, pd.DataFrame):
        raise InputError(f"The grid must be a data frame, not a {type(rows).__name__}. Use spatiotorch.read_table.")
    rows = with_positions(rows, mesh.coordinates, data_crs(mesh.crs, None))
    places = pd.DataFrame({name: column(rows, name).array for name in mesh.coordinates}, index=rows.index)
    places.attrs = rows.attrs
    return places


def term_values(
    fit: Fit, terms: Sequence[str], rows: pd.DataFrame, *, se: bool, memory_mb: float = MEMORY_MB
) -> tuple[np.ndarray, np.ndarray | None]:
    """The sum of some terms of one predictor at the rows, on the scale of the link, and its standard error."""
    (at,) = {slot.predictor for slot in fit.model.slots if slot.name in terms}
    link, covariance = fit.posterior.predictors(
        rows, uncertainty="full" if se else "none", terms=terms, offset=False, memory_mb=memory_mb
    )
    errors = None if covariance is None else covariance[:, at, at].clamp_min(0).sqrt().cpu().numpy()
    return link[:, at].cpu().numpy(), errors
