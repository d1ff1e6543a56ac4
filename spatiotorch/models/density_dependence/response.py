"""The two factors of a fit's density-dependent term, the response chi(s) and the centred log abundance x[t]."""

import warnings

import numpy as np
import pandas as pd
from torch import Tensor

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.results import group_notes, wald
from spatiotorch.analysis.terms import meshes, places_of, slots_of, term_values
from spatiotorch.analysis.zero_terms import INTERVAL, emptied, zero_parts
from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.laplace.posterior import MEMORY_MB, Latent
from spatiotorch.nn.model import Slot
from spatiotorch.nn.terms.density_dependence import GIVEN, DensityResponse
from spatiotorch.nn.terms.field import Field
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import NO_AREA, cell_areas
from spatiotorch.results.intervals import normal_quantile
from spatiotorch.results.row_arguments import PerRow


def response_field(
    fit: Fit, grid: pd.DataFrame | None = None, *, level: float = 0.95, memory_mb: float = MEMORY_MB
) -> pd.DataFrame:
    """chi at each row of the grid, or at each observation: the coordinates, `estimate`, `se`, `lower` and `upper`.

    Where chi is 0.1, a doubling of abundance raises the density by 7% more than it does where chi is 0. The column
    `spatial` is the spatial field, if there is one. A response that is estimated as zero has no interval, and a column
    `note` then says so.
    """
    require_fit(fit)
    return emptied(_field(fit, grid, fit.record.standard_errors, level, memory_mb), why_no_response(fit), INTERVAL)


def response_correlation(fit: Fit, grid: pd.DataFrame | None = None, *, area: PerRow = NO_AREA) -> float:
    """The correlation of the estimates of chi and the spatial field, over cells weighted by area or over observations.

    Below zero, density rises fastest where it is usually low: the population spreads as it grows. It is NaN, with a
    warning, if either field is estimated as zero.
    """
    require_fit(fit)
    field = _field(fit, grid, se=False)
    if "spatial" not in field:
        raise InputError("The model has no spatial field to correlate the response with.")
    weights = cell_areas(area, fit.table if grid is None else grid)
    if not weights.any():
        raise InputError("The area is not positive in any row. Correct it.")
    if reason := why_no_correlation(fit):
        warnings.warn(f"The correlation is empty, because {reason}.", SpatiotorchWarning, stacklevel=2)
        return np.nan
    (first, cross), (_, second) = np.cov(field["estimate"], field["spatial"], aweights=weights, ddof=0)
    return float(cross / np.sqrt(first * second)) if first * second > 0 else np.nan


def abundance_series(fit: Fit, *, level: float = 0.95) -> pd.DataFrame:
    """x for each sampled `time`: `estimate`, `se`, `lower`, `upper` (empty if x is taken as known) and `note`."""
    reach, term = normal_quantile(level), response_term(fit)
    has_errors = fit.record.standard_errors and term.method != "two_stage"
    se = fit.posterior.delta(lambda latent: _series(fit, latent)).se.cpu().numpy() if has_errors else None
    table = pd.DataFrame({"time": term.sampled.values, **wald(series_at_mode(fit), se, reach)})
    return table.assign(note=group_notes(fit, table))


def why_no_response(fit: Fit) -> str:
    return "the response is estimated as zero" if zero_parts(fit, response_slot(fit).name).whole else ""


def why_no_correlation(fit: Fit) -> str:
    flat = all(zero_parts(fit, name).whole for name in spatial_terms(fit))
    return why_no_response(fit) or ("the spatial field is estimated as zero" if flat else "")


def series_at_mode(fit: Fit) -> np.ndarray:
    return _series(fit, fit.posterior.latent).detach().cpu().numpy()


def response_term(fit: Fit) -> DensityResponse:
    term = response_slot(fit).term
    assert isinstance(term, DensityResponse)
    return term


def response_mesh(fit: Fit) -> Mesh:
    return meshes(fit.model)[response_slot(fit).name]


def spatial_terms(fit: Fit) -> list[str]:
    """The static fields of the predictor that responds."""
    predictor, coordinates = response_slot(fit).predictor, tuple(response_mesh(fit).coordinates)
    return [
        slot.name
        for slot in fit.model.slots
        if slot.predictor == predictor and isinstance(slot.term, Field) and slot.term.columns == coordinates
        if slot.term.by is None
    ]


def response_slot(fit: Fit) -> Slot:
    require_fit(fit)
    if not (slots := slots_of(fit.model, DensityResponse)):
        raise InputError(
            "The model has no density-dependent response. Add `density_dependence: temporal_effect` to its config, "
            "or use spatiotorch.density_dependence.with_response."
        )
    return slots[0]


def _series(fit: Fit, latent: Latent) -> Tensor:
    return response_term(fit).series({fit.model[name]: values for name, values in latent.items()})


def _field(
    fit: Fit, grid: pd.DataFrame | None, se: bool, level: float = 0.95, memory_mb: float = MEMORY_MB
) -> pd.DataFrame:
    fit.warn_unless_converged()
    reach = normal_quantile(level)
    places = places_of(fit.table if grid is None else grid, response_mesh(fit))
    chi = term_values(fit, [response_slot(fit).name], places.assign(**{GIVEN: 1.0}), se=se, memory_mb=memory_mb)
    field = places.assign(**wald(*chi, reach))
    if names := spatial_terms(fit):
        field["spatial"] = term_values(fit, names, places, se=False, memory_mb=memory_mb)[0]
    return field
