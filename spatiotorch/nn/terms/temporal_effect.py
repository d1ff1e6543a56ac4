"""Density dependence on the model's own year effect (Thorson 2022): chi(s) (m[t] - mean of m over the sampled times),

    m[t] = beta[t] + the unweighted mean of epsilon[t] over all vertices of the mesh.

beta[t] is what the terms without a mesh predict at time t, averaged over the other covariates of all observations: the
year's coefficient in the usual formula, however it is coded, and likewise a trend, a smooth or a series. The product is
bilinear in the latent values. The means of epsilon are `Summaries`, so the Hessian is sparse plus low rank.
"""

import warnings
from collections.abc import Mapping
from typing import Any, final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.indicators import indicator
from spatiotorch.nn.terms.base import Design, Read, Summaries, Term
from spatiotorch.nn.terms.density_dependence import DensityResponse
from spatiotorch.nn.terms.field import Field
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.nn.terms.offset import Offset
from spatiotorch.tables import Levels, column

# The values of the time column, and then of any columns that are other names for it.
Moment = tuple[Any, ...]


@final
class TemporalEffect(DensityResponse):
    """`terms` are the model's other terms by name, of all its predictors; m is summed over those that follow time."""

    method = "temporal_effect"

    def __init__(self, space: Precision, time: str, terms: Mapping[str, Term]) -> None:
        super().__init__(space, time)
        self._others = dict(terms)
        self._clocks = [time]
        self._year_effects: list[_YearEffect] = []
        self._fields: list[Term] = []
        self._means: list[tuple[Levels, Summaries]] = []

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self._clocks, *self.precision.columns)

    def connect(self, terms: Mapping[str, Term]) -> None:
        self._means = [self._centred_means(field) for field in self._fields]
        for effect in self._year_effects:
            effect.centre_on(_moments(self._calendar, self._clocks)[0])

    def summaries(self) -> tuple[Summaries, ...]:
        return tuple(summaries for _, summaries in self._means)

    def forward(self, design: Design, reads: Tensor | None) -> Tensor | None:
        return None if reads is None else reads[:, 0] * reads[:, 1:].sum(1)

    def read_constants(self, design: Design) -> Tensor | None:
        added = self._of_coefficients(design)
        return None if added is None else torch.nn.functional.pad(added[:, None], (1, len(design.reads) - 2))

    def series(self, latent: Mapping[Term, Tensor]) -> Tensor:
        like = latent[self]
        design = self._covariate(self._calendar).to(like.device)
        added = self._of_coefficients(design)
        total = like.new_zeros(len(self._calendar)) if added is None else added
        for read in design.reads:
            if isinstance(source := read.source, Summaries):
                total = total + like.new_tensor(read.matrix @ source.weights) @ latent[source.term]
            else:
                total = total + like.new_tensor(read.matrix.toarray()) @ latent[source]
        return total

    def _learn(self, table: pd.DataFrame) -> None:
        codes, time = self.sampled.codes(table), column(table, self.time).name
        terms = {name: term for name, term in self._others.items() if not isinstance(term, Offset)}
        read = {name: [str(column(table, c).name) for c in term.columns] for name, term in terms.items()}
        plain = [name for name, term in terms.items() if term.precision is None or term.precision.mesh is None]
        # A column such as `year_factor` changes with time and only with it, so it cannot be held while time moves.
        candidates = dict.fromkeys(c for name in plain for c in read[name] if c != time)
        self._clocks = [str(time), *(c for c in candidates if _is_one_to_one(column(table, c), codes))]
        for name in (c for c in candidates if c not in self._clocks):
            values = pd.Series(pd.factorize(column(table, name))[0])
            if values.nunique() > 1 and values.groupby(codes).nunique().max() == 1:
                warnings.warn(
                    f"'{name}' changes only with '{self.time}', but repeats a value, so `temporal_effect` leaves it "
                    "out of the abundance. If it does stand for abundance, use `two_stage`.",
                    SpatiotorchWarning,
                    stacklevel=2,
                )
        first = np.unique(codes, return_index=True)[1]
        self._calendar = pd.DataFrame({c: column(table, c).array[first] for c in self._clocks})
        self._year_effects = [
            _YearEffect(name, terms[name], table, read[name], self._clocks)
            for name in plain
            if set(read[name]) & set(self._clocks)
        ]
        for name in (name for name in terms if name not in plain and self.time not in terms[name].columns):
            axes = terms[name].precision.columns  # type: ignore[union-attr]
            if aliases := [c for c in axes if c != time and _is_one_to_one(column(table, c), codes)]:
                raise InputError(f"The term '{name}' follows '{aliases[0]}'. Index it by '{self.time}' instead.")
        self._fields = [
            term for name, term in terms.items() if name not in plain and _is_spatiotemporal(name, term, self.time)
        ]
        if not self._year_effects and not self._fields:
            raise InputError(
                f"`temporal_effect` takes abundance from the year effects, but no term changes with '{self.time}'. "
                f"Add C({self.time}) to the formula, or a spatio-temporal field."
            )

    def _centred_means(self, field: Term) -> tuple[Levels, Summaries]:
        assert field.precision is not None
        entries = field.precision.entries()
        times = Levels(entries, self.time)
        members = (times.codes(entries) == np.arange(len(times))[:, None]).astype(float)
        means = members / members.sum(axis=1, keepdims=True)
        return times, Summaries(field, means - means[times.codes(self._calendar)].mean(axis=0))

    def _design(self, table: pd.DataFrame, projection: sp.csr_matrix) -> Design:
        covariate = self._covariate(table)
        # The coefficients' share of x needs a read to join, even if it is an empty one.
        of_x = covariate.reads or (Read(self, sp.csr_matrix(projection.shape)),)
        return Design(data=covariate.data, reads=(Read(self, projection), *of_x))

    def _covariate(self, table: pd.DataFrame) -> Design:
        """x for each row is the sum of the reads and of `_of_coefficients`."""
        moments, codes = _moments(table, self._clocks)
        reads = [Read(summaries, indicator(times.codes(table), len(times))) for times, summaries in self._means]
        data = {"codes": torch.tensor(codes)}
        for effect in self._year_effects:
            weights = effect.centred(moments)
            # Under REML the coefficients are latent values like any others.
            if effect.term.precision is None:
                data[f"weights of {effect.name}"] = torch.tensor(weights)
            else:
                reads.append(Read(effect.term, sp.csr_matrix(weights)[codes]))
        return Design(data=data, reads=tuple(reads))

    def _of_coefficients(self, design: Design) -> Tensor | None:
        parts = [
            design.data[f"weights of {effect.name}"] @ effect.term.coefficients.value
            for effect in self._year_effects
            if isinstance(effect.term, Fixed) and effect.term.precision is None
        ]
        return sum(parts[1:], parts[0]).index_select(0, design.data["codes"]) if parts else None


class _YearEffect:
    """The weights that turn one term's coefficients or latent values into its share of beta[t] - mean(beta)."""

    def __init__(self, name: str, term: Term, table: pd.DataFrame, read: list[str], clocks: list[str]) -> None:
        self.name, self.term, self._clocks = name, term, clocks
        held = pd.DataFrame({c: column(table, c).array for c in read if c not in clocks}, index=range(len(table)))
        groups = np.zeros(len(table), dtype=np.int64)
        if len(held.columns):
            groups = held.groupby(list(held.columns), dropna=False, observed=True).ngroup().to_numpy()
        _, first, counts = np.unique(groups, return_index=True, return_counts=True)
        self._held, self._shares = held.iloc[first], counts / len(table)
        self._known: dict[Moment, np.ndarray] = {}

    def centre_on(self, sampled: list[Moment]) -> None:
        """Call it again when the term has gained latent values."""
        self._known = {}
        self._origin = self._mean_row(sampled[0])
        # Taken from the first time, what never changes is exactly zero and stays out of the Hessian's pattern.
        self._centre = np.mean([self._mean_row(moment) - self._origin for moment in sampled], axis=0)

    def centred(self, moments: list[Moment]) -> np.ndarray:
        return np.array([self._mean_row(moment) for moment in moments]) - self._origin - self._centre

    def _mean_row(self, moment: Moment) -> np.ndarray:
        if moment not in self._known:
            rows = self._held.assign(**dict(zip(self._clocks, moment, strict=True)))
            try:
                self._known[moment] = np.asarray(self._matrix(rows).T @ self._shares)
            except InputError as error:
                raise InputError(
                    f"`temporal_effect` cannot take the effect of {self._clocks[0]} {moment[0]} from the term "
                    f"'{self.name}'. {error}"
                ) from None
        return self._known[moment]

    def _matrix(self, rows: pd.DataFrame) -> np.ndarray | sp.csr_matrix:
        if isinstance(self.term, Fixed):
            return self.term.formula(rows)
        design = self.term.design(rows)
        if design.matrix is None or design.reads or self.term(design, None) is not None:
            raise InputError("It is neither a formula nor linear in its latent values. Use `two_stage`.")
        return design.matrix


def _moments(table: pd.DataFrame, clocks: list[str]) -> tuple[list[Moment], np.ndarray]:
    """The table's distinct moments, and each row's position among them."""
    levels = [Levels(table, name) for name in clocks]
    codes, combined = [level.codes(table) for level in levels], np.zeros(len(table), dtype=np.int64)
    for level, own in zip(levels, codes, strict=True):
        _, first, combined = np.unique(combined * len(level) + own, return_index=True, return_inverse=True)
    return [tuple(level.values[own[i]] for level, own in zip(levels, codes, strict=True)) for i in first], combined


def _is_one_to_one(cells: pd.Series, times: np.ndarray) -> bool:
    codes, distinct = pd.factorize(cells)
    return len(distinct) == times.max() + 1 == len(np.unique(times * (len(distinct) + 1) + codes + 1))


def _is_spatiotemporal(name: str, term: Term, time: str) -> bool:
    """Whether a term on a mesh is an epsilon. A varying coefficient is not: it belongs to its covariate."""
    assert term.precision is not None
    assert term.precision.mesh is not None
    others = set(term.precision.columns) - set(term.precision.mesh.coordinates)
    if time not in term.columns or (isinstance(term, Field) and term.by is not None):
        return False
    if not isinstance(term, Field) or others != {time}:
        raise InputError(f"`temporal_effect` cannot take a yearly mean of the term '{name}'. Use `two_stage`.")
    return True
