"""Groups of rows, such as a year with only zeros, whose own intercept has no finite estimate."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.messages import listing
from spatiotorch.nn.likelihoods.base import NO_ZEROS, ONLY_ZEROS
from spatiotorch.nn.likelihoods.by_group import ByGroup
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.tables import Levels


@dataclass(frozen=True)
class Degenerate:
    """The rows at which each column has the given level, and what is wrong with them: "only zeros" or "no zeros"."""

    levels: dict[str, str]
    reason: str
    rows: np.ndarray

    def __str__(self) -> str:
        return f"{' and '.join(f'{name} {level}' for name, level in self.levels.items())} has {self.reason}"


def find_degenerate(model: LatentModel, table: pd.DataFrame) -> list[Degenerate]:
    """Looks at each time, each species, each time within a species, and each level of a fixed factor."""
    data = model.observe(table)
    y, extras = data.y.cpu(), {name: value.cpu() for name, value in data.extras.items()}
    counted = np.ones(len(table), dtype=bool) if data.weights is None else data.weights.cpu().numpy() > 0
    found: list[Degenerate] = []
    factors = factor_columns(model)
    for names in _groupings(model):
        levels = [Levels(table, name) for name in names]
        shape = [len(level) for level in levels]
        codes = np.ravel_multi_index([level.codes(table) for level in levels], shape) if names else 0 * counted
        for code, rows in pd.Series(np.flatnonzero(counted)).groupby(codes[counted]):
            # One zero in a series is no more than a zero, unless it has a coefficient to itself.
            if len(rows) == 1 and names and names[-1] not in factors:
                continue
            index = torch.tensor(rows.to_numpy())
            if reason := model.likelihood.degenerate(y[index], **{name: v[index] for name, v in extras.items()}):
                at = zip(names, levels, np.unravel_index(code, shape) if names else (), strict=True)
                own = {name: level.labels[i] for name, level, i in at}
                # A species with only zeros has only zeros in every year too, which needs no saying.
                if not any(group.levels.items() < own.items() and group.reason == reason for group in found):
                    found.append(Degenerate(own, reason, rows.to_numpy()))
    return found


def announce(model: LatentModel, groups: list[Degenerate]) -> None:
    """Refuse what cannot be fitted, and warn of the rest."""
    for group in groups:
        if not group.levels:
            raise InputError(
                f"The response '{model.response.text}' has {group.reason}, so the {type(model.likelihood).__name__} "
                "family cannot be fitted to it. Check the column and any query, or choose another family."
            )
        # Rows with no zeros trouble only the first predictor of a two-part family.
        if model.reml and set(group.levels) <= factor_columns(model, 0 if group.reason == NO_ZEROS else None):
            raise InputError(
                f"{group}, so its coefficient is infinite and REML cannot integrate it out. "
                "Fit by maximum likelihood, or leave those rows out."
            )
    if groups:
        shown = listing(groups, 8, separator="; ")
        left_out = {str(name) for module in model.modules() for name in getattr(module, "without", ())}
        unseen = set(_never_caught(groups, model.species)) - left_out
        advice = " A species with only zeros says nothing of its fields, which may fail the fit: leave it out."
        advice *= bool(unseen)
        warnings.warn(
            f"In '{model.response.text}', {shown}. Those rows are kept. A coefficient that belongs to them alone is "
            f"taken to its limit and has no standard error, and an index marks such times.{advice}",
            SpatiotorchWarning,
            stacklevel=3,
        )


def hold_idle_parameters(model: LatentModel, groups: list[Degenerate]) -> None:
    """A family that sees only zeros says nothing of its dispersion, which is held at its start."""
    if not isinstance(family := model.likelihood, ByGroup):
        return
    idle = {family.labels.index(label) for label in _never_caught(groups, family.column) if label in family.labels}
    for member, positions in family._sharing().items():
        for part in member.modules() if idle.issuperset(positions) else ():
            if isinstance(part, Parameter) and not part.priors:
                part.fix(part.value.detach())


def _never_caught(groups: list[Degenerate], species: str | None) -> list[str]:
    return [g.levels[str(species)] for g in groups if list(g.levels) == [species] and g.reason == ONLY_ZEROS]


def _groupings(model: LatentModel) -> list[tuple[str, ...]]:
    time = () if model.time is None else (model.time,)
    singles = dict.fromkeys([*time, *sorted(factor_columns(model))])
    species = model.likelihood.column if isinstance(model.likelihood, ByGroup) else model.species
    if species is not None:
        return [(species,), *((species, name) for name in singles if name != species)]
    return [(), *((name,) for name in singles)]


def factor_columns(model: LatentModel, predictor: int | None = None) -> set[str]:
    """The columns whose levels have coefficients of their own, in one predictor or in any."""
    terms = [slot.term for slot in model.slots if predictor in (None, slot.predictor)]
    return {name for term in terms if isinstance(term, Fixed) for name in term.formula.factor_columns}
