"""The coefficients that vary in time: b + gamma(t), a fixed effect and the series of departures from it."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.results import convergence_note, joined, wald
from spatiotorch.errors import InputError
from spatiotorch.laplace.posterior import Latent
from spatiotorch.nn.model import LatentModel, Slot
from spatiotorch.nn.terms.field import Field
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.results.fit import Fit
from spatiotorch.results.intervals import normal_quantile

_DEPARTURE = "departure only: no single fixed effect has this covariate"


def time_varying_coefficients(fit: Fit, *, level: float = 0.95) -> pd.DataFrame:
    """One row for each `term` that varies in time alone and each `time`: `estimate`, `se`, `lower`, `upper`, `note`.

    The estimate includes the fixed effect of the same covariate. Where there is no such single coefficient, as with
    `poly(depth, 2)`, it is the departure from the fixed effects, and the note says so.
    """
    require_fit(fit)
    reach, slots = normal_quantile(level), time_varying_slots(fit.model)
    if not slots:
        raise InputError("The model has no coefficient that varies in time. Add one with `time_varying`.")
    return pd.concat([_coefficients(fit, slot, reach) for slot in slots], ignore_index=True)


def time_varying_slots(model: LatentModel) -> list[Slot]:
    return [s for s in model.slots if isinstance(s.term, Field) and s.term.precision.columns == (model.time,)]


def _coefficients(fit: Fit, slot: Slot, reach: float) -> pd.DataFrame:
    term = slot.term
    assert isinstance(term, Field)
    covariate = np.ones(len(fit.table)) if term.by is None else term.by(fit.table)
    means = [
        (other.name, other.term, int(position))
        for other in fit.model.slots
        if other.predictor == slot.predictor and isinstance(other.term, Fixed)
        for position in np.flatnonzero(np.isclose(other.term.formula(fit.table).T, covariate, 1e-10, 0).all(1))
    ]

    def coefficient(latent: Latent) -> Tensor:
        # Under REML the fixed effects are latent values.
        parts = [latent.get(name, fixed.coefficients.value)[position] for name, fixed, position in means]
        return latent[slot.name] + (torch.stack(parts).sum() if parts else 0)

    result = fit.posterior.delta(coefficient)
    se = result.se.cpu().numpy() if fit.record.standard_errors else None
    labels = {"term": slot.name, "time": term.precision.entries()[fit.model.time]}
    table = pd.DataFrame(labels | wald(result.value.cpu().numpy(), se, reach))
    return table.assign(note=joined("" if means else _DEPARTURE, convergence_note(fit)))
