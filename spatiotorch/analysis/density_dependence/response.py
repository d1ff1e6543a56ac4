"""The two factors of a fit's density-dependent term, the response chi(s) and the centred log abundance x[t]."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from torch import Tensor

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.index import group_notes
from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError
from spatiotorch.laplace.posterior import MEMORY_MB, Latent
from spatiotorch.nn.model import LatentModel, Slot
from spatiotorch.nn.terms.density_dependence import GIVEN, DensityResponse
from spatiotorch.nn.terms.field import Field
from spatiotorch.tables import Expression, column, describe_rows
from spatiotorch.training.intervals import normal_quantile
from spatiotorch.training.result import Fit


def response_field(
    fit: Fit, grid: pd.DataFrame | None = None, *, level: float = 0.95, memory_mb: float = MEMORY_MB
) -> pd.DataFrame:
    """chi at each row of the grid, or at each observation: the coordinates, `estimate`, `se`, `lower` and `upper`.

    Where chi is 0.1, a doubling of abundance raises the density by 7% more than it does where chi is 0. The column
    `spatial` is the spatial field, if there is one. Without standard errors their columns are left out.
    """
    require_fit(fit)
    reach = normal_quantile(level)
    return _field(fit, grid, reach if fit.record.standard_errors else None, memory_mb)


def response_correlation(fit: Fit, grid: pd.DataFrame | None = None, *, area: str | float = 1) -> float:
    """The correlation of the estimates of chi and the spatial field, over cells weighted by area or over observations.

    Below zero, density rises fastest where it is usually low: the population spreads as it grows.
    """
    field = _field(fit, grid, None, MEMORY_MB)
    if "spatial" not in field:
        raise InputError("The model has no spatial field to correlate the response with.")
    rows = fit.table if grid is None else grid
    weights = Expression(str(area)).learn(rows)(rows)
    if (weights < 0).any() or not weights.any():
        raise InputError(f"The area '{area}' is not positive in {describe_rows(rows, weights <= 0)}. Correct it.")
    (first, cross), (_, second) = np.cov(field["estimate"], field["spatial"], aweights=weights, ddof=0)
    return float(cross / np.sqrt(first * second)) if first * second > 0 else np.nan


def abundance_series(fit: Fit, *, level: float = 0.95) -> pd.DataFrame:
    """x for each sampled `time`: `estimate`, and `se`, `lower` and `upper` unless x is taken as known, and a `note`."""
    reach, term = normal_quantile(level), response_term(fit)
    table = pd.DataFrame({"time": term.sampled.values, "estimate": series_at_mode(fit)})
    if fit.record.standard_errors and term.method != "two_stage":
        se = fit.derive(lambda latent: _series(fit, latent)).se.cpu().numpy()
        table = table.assign(se=se, lower=table["estimate"] - reach * se, upper=table["estimate"] + reach * se)
    return table.assign(note=group_notes(fit, table))


def series_at_mode(fit: Fit) -> np.ndarray:
    return _series(fit, fit.posterior.latent).detach().cpu().numpy()


def response_slots(model: LatentModel) -> list[Slot]:
    return [slot for slot in model.slots if isinstance(slot.term, DensityResponse)]


def response_term(fit: Fit) -> DensityResponse:
    term = _response_slot(fit).term
    assert isinstance(term, DensityResponse)
    return term


def response_mesh(fit: Fit) -> Mesh:
    mesh = response_term(fit).precision.mesh
    assert mesh is not None
    return mesh


def spatial_terms(fit: Fit) -> list[str]:
    """The static fields of the predictor that responds."""
    predictor, coordinates = _response_slot(fit).predictor, tuple(response_mesh(fit).coordinates)
    return [
        slot.name
        for slot in fit.model.slots
        if slot.predictor == predictor and isinstance(slot.term, Field) and slot.term.columns == coordinates
        if slot.term.by is None
    ]


def places_of(rows: pd.DataFrame, coordinates: Sequence[str]) -> pd.DataFrame:
    places = pd.DataFrame({name: column(rows, name).array for name in coordinates}, index=rows.index)
    places.attrs = rows.attrs
    return places


def _response_slot(fit: Fit) -> Slot:
    require_fit(fit)
    if not (slots := response_slots(fit.model)):
        raise InputError(
            "The model has no density-dependent response. Add `density_dependence: temporal_effect` to its config, "
            "or use spatiotorch.density_dependence.with_response."
        )
    return slots[0]


def _series(fit: Fit, latent: Latent) -> Tensor:
    return response_term(fit).series({fit.model[name]: values for name, values in latent.items()})


def _field(fit: Fit, grid: pd.DataFrame | None, reach: float | None, memory_mb: float) -> pd.DataFrame:
    slot = _response_slot(fit)
    rows = fit.table if grid is None else grid
    if not isinstance(rows, pd.DataFrame):
        raise InputError(f"The grid must be a data frame, not a {type(rows).__name__}. Use spatiotorch.read_table.")
    places, at = places_of(rows, response_mesh(fit).coordinates), slot.predictor
    link, covariance = fit.posterior.predictors(
        places.assign(**{GIVEN: 1.0}),
        uncertainty="none" if reach is None else "full",
        terms=[slot.name],
        offset=False,
        memory_mb=memory_mb,
    )
    estimate = link[:, at].cpu().numpy()
    field = places.assign(estimate=estimate)
    if covariance is not None and reach is not None:
        se = covariance[:, at, at].clamp_min(0).sqrt().cpu().numpy()
        field = field.assign(se=se, lower=estimate - reach * se, upper=estimate + reach * se)
    if names := spatial_terms(fit):
        link, _ = fit.posterior.predictors(places, uncertainty="none", terms=names, offset=False, memory_mb=memory_mb)
        field["spatial"] = link[:, at].cpu().numpy()
    return field
