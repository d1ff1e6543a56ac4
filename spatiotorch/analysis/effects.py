"""The conditional effect of one covariate: predictions along it, with the others at typical values and no fields."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.components import by_component
from spatiotorch.errors import InputError
from spatiotorch.messages import listing
from spatiotorch.nn.capabilities import OverTime
from spatiotorch.nn.model import LatentModel, Slot
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.iid import Independent
from spatiotorch.nn.terms.coregionalised import BasisProcess
from spatiotorch.nn.terms.field import Field
from spatiotorch.nn.terms.gaussian_process import GaussianProcess
from spatiotorch.nn.terms.offset import Offset
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import repeated
from spatiotorch.tables import Levels, column, has_column, numeric_column
from spatiotorch.tables.columns import is_numeric
from spatiotorch.tables.stacking import own_rows
from spatiotorch.training.checks.all_zero_groups import factor_columns

_POINTS = 100


@by_component
def covariate_effects(
    fit: Fit,
    covariate: str,
    *,
    values: Sequence[Any] | np.ndarray | None = None,
    by: str | Sequence[str] = (),
    at: Mapping[str, Any] | None = None,
    terms: Collection[str] | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The density, as `Fit.predict` gives it with its interval, along a covariate and for each species.

    Other covariates are held at their median or their commonest level; `attrs["at"]` lists those values. A column that
    is a polynomial in this one, such as its square, moves with it and is listed in `attrs["tied"]`. Fields, random
    effects and offsets are left out.

    Args:
        values: where to predict; by default 100 points over the observed range, or every level.
        by: columns with a curve for each of their levels.
        at: values for other covariates.
        terms: add up these terms instead.
    """
    require_fit(fit)
    model, table = fit.model, fit.table
    if at is not None and not isinstance(at, Mapping):
        raise InputError(f"`at` must map columns to values, as in {{'year': 2011}}, not {at!r}.")
    covariate, held = _spelt(table, covariate), {_spelt(table, name): value for name, value in (at or {}).items()}
    groups = [_spelt(table, name) for name in ([by] if isinstance(by, str) else by or ())]
    if len(named := [covariate, *groups, *held]) > len(set(named)):
        raise InputError(f"A column may be the covariate, in `by` or in `at`, but only once: {listing(named, 12)}.")
    if terms is None:
        terms = [slot.name for slot in model.slots if _is_included(slot, table, [*named, model.species])]
    terms = [terms] if isinstance(terms, str) else list(terms)
    read = _columns(table, [name for term in terms for name in model[term].columns])
    species = None if model.species is None else _spelt(table, model.species)
    for name in named:
        if name not in read and name not in _columns(table, [species, *model.likelihood.columns]):
            raise InputError(
                f"No term in the effect depends on '{name}'. They read: {listing(read, 12) or 'nothing'}. "
                "To include a field, name the `terms`."
            )

    discrete = is_discrete(fit, covariate)
    if values is None:
        # A covariate of only some species may be missing in the rows of the others.
        known = table[column(table, covariate).notna().to_numpy()]
        values = Levels(known, covariate).values if discrete else _span(numeric_column(known, covariate))
    elif np.ndim(values) != 1 or not len(values):
        raise InputError(f"`values` must be a list of values of '{covariate}', not {values!r}.")
    rows = pd.DataFrame({covariate: list(values)})
    groups += [species] if species is not None and species not in named else []
    for name in groups:
        rows = repeated(rows, name, Levels(table, name).values).reset_index(drop=True)
    others = [name for name in _columns(table, model.columns) if name not in rows]
    tied = {name: tie for name in others if name in read and name not in held and (tie := _tie(table, covariate, name))}
    held = {name: held[name] if name in held else _typical(table, name) for name in others if name not in tied}
    full = rows.assign(**held, **{name: tie(numeric_column(rows, covariate)) for name, tie in tied.items()})

    predicted = fit.predict(full, se=fit.record.standard_errors, offset=False, terms=terms, level=level)
    if not fit.record.standard_errors:
        links = [name for link in predicted.columns[:-1] for name in (link, f"{link}_se")]
        predicted = predicted.reindex(columns=[*links, "estimate", "se", "lower", "upper"])
    if clash := [name for name in rows if name in predicted]:
        raise InputError(f"The column '{clash[0]}' has the name of one of the results. Rename it and fit again.")
    result = rows.rename(columns={species: "species"}).join(predicted)
    if discrete:
        name = result.columns[0]
        result[name] = pd.Categorical(result[name], categories=list(dict.fromkeys(values)))
    result.attrs = {"at": {name: value for name, value in held.items() if name in read}, "tied": list(tied)}
    return result


def covariates(fit: Fit) -> list[str]:
    """The columns with an effect to show, less any that is a polynomial in another."""
    model, table = fit.model, fit.table
    slots = [slot for slot in model.slots if _is_included(slot, table, [model.species])]
    names = _columns(table, [name for slot in slots for name in slot.term.columns])
    names = [name for name in names if name not in _columns(table, [model.species])]
    for name in names[::-1]:
        if any(_tie(table, other, name) for other in names if other != name):
            names.remove(name)
    return names


def is_discrete(fit: Fit, name: str) -> bool:
    """Whether the model knows the column only at its levels."""
    cells = column(fit.table, name)
    return not is_numeric(cells) or cells.nunique() <= 2 or cells.name in _columns(fit.table, _groupings(fit.model))


def _groupings(model: LatentModel) -> list[str | None]:
    processes = [slot.term for slot in model.slots if isinstance(slot.term, GaussianProcess | BasisProcess)]
    categories = [name for term in processes if term.inputs.kernel == "categorical" for name in term.inputs.columns]
    return [*factor_columns(model), *_axes(model), *categories, model.species]


def _axes(module: torch.nn.Module) -> list[str]:
    """The columns with a latent value for each of their levels."""
    return [
        name
        for part in module.modules()
        if isinstance(part, Precision) and isinstance(part, OverTime | Independent)
        for name in part.columns
    ]


def _is_included(slot: Slot, table: pd.DataFrame, named: Collection[str | None]) -> bool:
    """Not offsets or spatial fields; a random effect only when the question is about its levels."""
    term = slot.term
    if isinstance(term, Offset) or (term.precision is not None and term.precision.mesh is not None):
        return False
    if isinstance(term, GaussianProcess | BasisProcess):
        # One of several inputs is, as a rule, a spatial effect.
        asked = set(_columns(table, term.inputs.columns)) & set(_columns(table, named))
        return len(term.inputs.names) <= 1 or bool(asked)
    axes = term.precision.columns if isinstance(term, Field) else _axes(term)
    return set(_columns(table, axes)) <= set(_columns(table, named))


def _spelt(table: pd.DataFrame, name: str) -> str:
    return str(column(table, name).name)


def _columns(table: pd.DataFrame, names: Collection[str | None]) -> list[str]:
    return list(dict.fromkeys(_spelt(table, name) for name in names if name is not None and has_column(table, name)))


def _span(values: np.ndarray) -> np.ndarray:
    return np.linspace(values.min(), values.max(), _POINTS)


def _typical(table: pd.DataFrame, name: str) -> Any:
    """The lower median is a value that was observed, and so serves for a factor coded by numbers too."""
    cells = column(own_rows(table), name).dropna()
    if cells.empty:
        return np.nan
    return cells.sort_values().tolist()[(len(cells) - 1) // 2] if is_numeric(cells) else cells.mode().iloc[0]


def _tie(table: pd.DataFrame, covariate: str, other: str) -> np.polynomial.Polynomial | None:
    """The polynomial, at most cubic, that gives `other` from `covariate` in every row but for rounding."""
    pair = [column(table, name) for name in (covariate, other)]
    if not all(is_numeric(cells) and cells.notna().all() and cells.nunique() > 8 for cells in pair):
        return None
    x, y = (cells.to_numpy(dtype=float) for cells in pair)
    polynomial, _ = np.polynomial.Polynomial.fit(x, y, 3, full=True)
    return polynomial if np.abs(polynomial(x) - y).max() < 1e-3 * np.ptp(y) else None
