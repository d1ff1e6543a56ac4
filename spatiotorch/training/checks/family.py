"""Whether the family suits the data: their spread, their zeros, and the distribution of their residuals.

Each species, or each group with a family of its own, is judged by itself. A finding must both be beyond chance and
matter, since a large survey rejects any family. Of the findings for one group only the most specific is given.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import torch
from scipy import special
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.laplace.posterior import Posterior
from spatiotorch.nn.likelihoods.base import Likelihood, as_eta
from spatiotorch.nn.likelihoods.by_group import ByGroup
from spatiotorch.nn.likelihoods.counts import Poisson
from spatiotorch.nn.likelihoods.exact import Exact
from spatiotorch.nn.likelihoods.proportions import Binomial
from spatiotorch.nn.likelihoods.quantiles import quantile_residuals
from spatiotorch.nn.likelihoods.support import Support
from spatiotorch.nn.likelihoods.tweedie import Tweedie
from spatiotorch.nn.model import LatentModel
from spatiotorch.results.record import Check
from spatiotorch.tables import Levels
from spatiotorch.training.checks.overdispersion import excess_variance, variance_parts

CHANCE = 1e-4  # how often a sound model may get each finding
MOST_DISTANCE = 0.07  # between the distribution functions of the residuals and of the normal
FAR, MOST_FAR = 4.0, 0.005  # a residual that one row in 16,000 should have, and the share of them that matters
# A Tweedie with a power near 2 expects no zeros. It is chosen for its zeros, so their absence is a finding even so.
LEAST_ROWS = 30

_FINDINGS = {
    "overdispersion": (
        "The counts of {} vary more than their Poisson or binomial family allows, so the intervals are too narrow. Add "
        "any covariate that is missing or a random effect of each site or row (in a joint Gaussian process, a "
        "`categorical` term), or use nbinom2 in place of poisson.",
        "the counts vary more than the family allows: the interval is too narrow",
    ),
    "zeros": (
        "There are no zeros in {}, though the family expects some. If the table lists only the samples with a catch, "
        "add the others as zeros, or the density is too high. If a zero cannot occur, use a family without zeros, "
        "such as gamma or lognormal.",
        "the data have no zeros, though the family expects some",
    ),
    "residuals": (
        "The residuals of {} do not follow the family, so intervals and bias corrections may be off. Look at "
        "`spatiotorch.residuals`, and try another family or any covariate that is missing.",
        "the residuals do not follow the family",
    ),
}


@dataclass(frozen=True)
class _Group:
    """`species` is the key of its caveats."""

    name: str
    species: str
    family: Likelihood
    rows: Tensor


@torch.no_grad()
def family_checks(posterior: Posterior, table: pd.DataFrame) -> list[Check]:
    """A note of each kind that was found. No row may have weight 0."""
    if isinstance(posterior.model.likelihood, Exact):
        return []
    evidence, found = _Evidence(posterior, table), {kind: dict[_Group, str]() for kind in _FINDINGS}
    for group in _groups(posterior.model, table):
        for kind in _FINDINGS:
            if (detail := getattr(evidence, kind)(group)) is not None:
                found[kind][group] = detail
                break
    return [
        Check(
            kind,
            "note",
            message.format(", ".join(f"{group.name} ({detail})" for group, detail in found[kind].items())),
            {group.species: caveat for group in found[kind]},
        )
        for kind, (message, caveat) in _FINDINGS.items()
        if found[kind]
    ]


class _Evidence:
    """Each method gives a few words on its finding for a group, or None."""

    def __init__(self, posterior: Posterior, table: pd.DataFrame) -> None:
        self._posterior, self._table, self._likelihood = posterior, table, posterior.model.likelihood
        self._data = posterior.model.observe(table)

    def overdispersion(self, group: _Group) -> str | None:
        if not isinstance(group.family, Poisson | Binomial) or self._variance_parts is None:
            return None
        ratio = excess_variance(self._variance_parts[:, group.rows])
        return None if ratio is None else f"{ratio:.1f} times"

    def zeros(self, group: _Group) -> str | None:
        y = self._data.y[group.rows]
        if group.family.support not in (Support.NON_NEGATIVE, Support.COUNT) or not y.all():
            return None
        if isinstance(group.family, Tweedie) and len(y) >= LEAST_ROWS:
            return f"{len(y):,} rows"
        log_zero = self._likelihood.log_prob(torch.zeros_like(self._data.y), self._draw, **self._data.extras)
        chances = log_zero.exp()[group.rows].clamp_max(1)
        return f"{float(chances.sum()):.0f} expected" if (-chances).log1p().sum() < math.log(CHANCE) else None

    def residuals(self, group: _Group) -> str | None:
        if self._residuals is None:
            return None
        values = self._residuals[group.rows].sort().values
        n, far = len(values), int((values.abs() > FAR).sum())
        gaps = torch.special.ndtr(values) - (torch.arange(n, dtype=values.dtype, device=values.device) + 0.5) / n
        distance = float(gaps.abs().max()) + 0.5 / n
        if distance > MOST_DISTANCE and special.kolmogorov(math.sqrt(n) * distance) < CHANCE:
            return f"a Kolmogorov-Smirnov distance of {distance:.2f}"
        if far > max(1, MOST_FAR * n) and special.bdtrc(far - 1, n, 2 * special.ndtr(-FAR)) < CHANCE:
            return f"{far:,} of {n:,} are beyond ±{FAR:g}"
        return None

    @cached_property
    def _variance_parts(self) -> Tensor | None:
        mode, spread = self._posterior.predictors(self._table, uncertainty="latent")
        assert spread is not None
        try:
            return variance_parts(self._likelihood, self._data, mode[:, 0], spread[:, 0, 0])
        except InputError:  # another group's family has no variance
            return None

    @cached_property
    def _draw(self) -> Tensor:
        return as_eta(self._posterior.sample_predictors(self._table, 1, torch.Generator().manual_seed(0))[0])

    @cached_property
    def _residuals(self) -> Tensor | None:
        """None if the family has no distribution function, or if weights make the rows unequal."""
        data = self._data
        if data.weights is not None and not (data.weights == 1).all():
            return None
        try:
            return quantile_residuals(
                self._likelihood, data.y, self._draw, data.extras, torch.Generator().manual_seed(1)
            )
        except InputError:
            return None


def _groups(model: LatentModel, table: pd.DataFrame) -> Iterator[_Group]:
    likelihood, every = model.likelihood, torch.ones(len(table), dtype=torch.bool)
    families, species = [("", likelihood, every)], [("", every)]
    if isinstance(likelihood, ByGroup):
        codes = likelihood.extras(table)["group"]
        families = [(likelihood.labels[i], member, codes == i) for i, member in enumerate(likelihood._members)]
    if model.species is not None:
        levels = Levels(table, model.species)
        codes = torch.tensor(levels.codes(table))
        species = [(label, codes == i) for i, label in enumerate(levels.labels)]
    for label, own in species:
        for name, family, rows in families:
            if (own & rows).any():
                names = dict.fromkeys(filter(None, [label or f"'{model.response.text}'", name]))
                yield _Group(", ".join(names), label, family, (own & rows).to(model.device))
