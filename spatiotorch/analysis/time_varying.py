"""The coefficients that vary in time: b + gamma(t), a fixed effect and the series of departures from it."""

import numpy as np
import pandas as pd
from torch import Tensor

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.results import convergence_note, joined, wald
from spatiotorch.errors import InputError
from spatiotorch.laplace.posterior import Latent
from spatiotorch.nn.capabilities import VariesBy
from spatiotorch.nn.model import LatentModel, Slot
from spatiotorch.nn.terms.field import Field
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.results.fit import Fit
from spatiotorch.results.intervals import normal_quantile
from spatiotorch.tables import Levels

_DEPARTURE = "departure only: no single fixed effect has this covariate"


def time_varying_coefficients(fit: Fit, *, level: float = 0.95) -> pd.DataFrame:
    """One row for each `term` that varies in time alone and each `time`: `estimate`, `se`, `lower`, `upper`, `note`.

    The estimate includes the fixed effect of the same covariate. Where there is no such single coefficient, as with
    `poly(depth, 2)`, it is the departure from the fixed effects, and the note says so. A factor has a `term` for each
    level, such as "time_varying(gear)[trawl]", whose estimate includes any intercept.
    """
    require_fit(fit)
    reach, slots = normal_quantile(level), time_varying_slots(fit.model)
    if not slots:
        raise InputError("The model has no coefficient that varies in time. Add one with `time_varying`.")
    return pd.concat([_coefficients(fit, slot, reach) for slot in slots], ignore_index=True)


def time_varying_slots(model: LatentModel) -> list[Slot]:
    varying = [(slot, slot.term.precision) for slot in model.slots if isinstance(slot.term, VariesBy)]
    return [slot for slot, p in varying if p is not None and p.columns[_levels(slot) is not None :] == (model.time,)]


def _levels(slot: Slot) -> Levels | None:
    return slot.term.levels if isinstance(slot.term, Field) else None


def _coefficients(fit: Fit, slot: Slot, reach: float) -> pd.DataFrame:
    term, levels = slot.term, _levels(slot)
    assert isinstance(term, VariesBy)
    assert term.precision is not None
    if levels is None:
        names = [slot.name]
        covariates = term.multiplier(fit.table)[:, None]
    else:
        names = [f"{slot.name}[{label}]" for label in levels.labels]
        covariates = np.eye(len(names))[levels.codes(fit.table)]
    means = [
        (other.name, other.term, _weights(other.term.formula(fit.table), covariates, levels is not None))
        for other in fit.model.slots
        if other.predictor == slot.predictor and isinstance(other.term, Fixed)
    ]

    def coefficient(latent: Latent) -> Tensor:
        total = latent[slot.name].reshape(len(names), -1)
        for name, fixed, weights in means:
            if weights.any():
                # Under REML the fixed effects are latent values.
                total = total + (total.new_tensor(weights) @ latent.get(name, fixed.coefficients.value))[:, None]
        return total.reshape(-1)

    result = fit.posterior.delta(coefficient)
    se = result.se.cpu().numpy() if fit.record.standard_errors else None
    times = term.precision.entries()[fit.model.time]
    own = np.repeat(np.arange(len(names)), len(times) // len(names))
    labels = {"term": [names[i] for i in own], "time": times}
    table = pd.DataFrame(labels | wald(result.value.cpu().numpy(), se, reach))
    has_mean = [any(weights[i].any() for _, _, weights in means) for i in own]
    return table.assign(note=[joined("" if found else _DEPARTURE, convergence_note(fit)) for found in has_mean])


def _weights(matrix: np.ndarray, covariates: np.ndarray, are_levels: bool) -> np.ndarray:
    """For each covariate, the weights of the fixed coefficients that add up to its own.

    A level's effect takes every column that is constant within levels, so that it is the same under any baseline.
    """
    if not are_levels:
        return np.isclose(matrix, covariates, 1e-10, 0).all(0)[None].astype(float)
    weights = matrix[covariates.argmax(0)]
    return weights * np.isclose(matrix, covariates @ weights, 1e-10, 0).all(0)
