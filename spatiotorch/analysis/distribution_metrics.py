"""Where a population is and how widely it is spread, from the density d and area a of each cell of a grid.

    centre of gravity along v:   Σ a d v / Σ a d
    effective area:              (Σ a d)² / Σ a d²
    range edge at quantile p:    the v below which a share p of Σ a d lies

Each is a function of a few totals, whose joint covariance gives its standard error. All are taken at the mode of the
latent values, without bias correction.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from scipy.special import expit, logit, ndtri

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.components import by_component
from spatiotorch.analysis.positions import Along, holds_longitudes, positions_along
from spatiotorch.analysis.results import beside, joined, wald
from spatiotorch.analysis.total_notes import TotalNotes, densities
from spatiotorch.domains.longitudes import circles_the_globe
from spatiotorch.errors import InputError
from spatiotorch.laplace.posterior import MEMORY_MB, Sums
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import COUNTED_AS_ONE, NO_AREA, Cells
from spatiotorch.results.intervals import normal_quantile
from spatiotorch.results.row_arguments import Grouping, PerRow

# The error of a share changes along the range, so it is also taken this many standard errors to each side of an edge.
_ASIDE = 1.5
_NORMAL_SCORES = ndtri((np.arange(400) + 0.5) / 400)


@by_component
def centre_of_gravity(
    fit: Fit,
    grid: pd.DataFrame,
    *,
    along: Along | None = None,
    area: PerRow = NO_AREA,
    by: Grouping = (),
    level: float = 0.95,
    memory_mb: float = MEMORY_MB,
) -> pd.DataFrame:
    """The mean position of the population: one row for each time, species, level of `by` and entry of `along`.

    Args:
        along: columns of the grid or expressions, such as "depth", or a vector; by default the mesh's coordinates.
        area: each cell's area: a column, an expression, a number or a vector. Without one, each cell counts as 1.
        by: columns of the grid that divide it into regions, or a vector with each cell's region.
        memory_mb: about how much working memory to use; a larger grid is taken in parts.
    """
    reach = normal_quantile(level)
    population = Population.on(fit, grid, area, by, memory_mb)
    return centres_of(population, population.positions(along), reach)


def centres_of(population: "Population", positions: Mapping[str, np.ndarray], reach: float) -> pd.DataFrame:
    cells, frames = population.cells, []
    centres = {name: population.mean(values) for name, values in positions.items()}
    # About the centre itself the weighted sum is zero, so its error alone is that of the ratio, with no cancellation.
    moments = [cells.area * (values - np.nan_to_num(centres[name])[cells.codes]) for name, values in positions.items()]
    _, covariance = population.totals([Sums(sp.vstack([cells.sums(moment) for moment in moments], "csr"))])
    errors = _root(covariance.diagonal()).reshape(len(positions), -1) / population.total
    for (name, centre), se in zip(centres.items(), errors, strict=True):
        frames.append({"along": name, **wald(centre, se, reach), "note": population.seam(name, positions[name])})
    return population.frame(frames)


@by_component
def effective_area(
    fit: Fit,
    grid: pd.DataFrame,
    *,
    area: PerRow = NO_AREA,
    by: Grouping = (),
    level: float = 0.95,
    memory_mb: float = MEMORY_MB,
) -> pd.DataFrame:
    """The area that would hold the population at the density that its average member lives at, in the units of `area`.

    One row for each time, species and level of `by`; the arguments are those of `centre_of_gravity`.
    """
    reach = normal_quantile(level)
    population = Population.on(fit, grid, area, by, memory_mb)
    weights = population.cells.sums(population.cells.area)
    totals, covariance = population.totals([Sums(weights), Sums(weights, torch.square)])
    with np.errstate(all="ignore"):
        total, squares = np.where((totals > 0) & np.isfinite(totals), totals, np.nan).reshape(2, -1)
        estimate, log_se = total**2 / squares, _combined_error(covariance, 2 / total, -1 / squares)
        lower, upper = estimate * np.exp(-reach * log_se), estimate * np.exp(reach * log_se)
    columns = {"estimate": estimate, "se": estimate * log_se, "log_se": log_se, "lower": lower, "upper": upper}
    return population.frame([columns | {"note": COUNTED_AS_ONE * population.cells.counts_cells}])


@by_component
def range_edges(
    fit: Fit,
    grid: pd.DataFrame,
    *,
    along: Along | None = None,
    quantiles: float | Sequence[float] = (0.025, 0.5, 0.975),
    area: PerRow = NO_AREA,
    by: Grouping = (),
    level: float = 0.95,
    memory_mb: float = MEMORY_MB,
) -> pd.DataFrame:
    """The positions below which given shares of the population lie: as `centre_of_gravity`, for each `quantile`.

    What lies at one value of `along` is spread evenly to halfway to the next values, so an edge moves smoothly through
    a cell. An edge lies below a position when the share below that position exceeds the quantile, and the logit of that
    share is nearly normal. This gives the edge's distribution: its `se`, and an interval that may be lopsided.
    """
    reach = normal_quantile(level)
    shares = np.atleast_1d(np.asarray(quantiles, dtype=float))
    if shares.ndim > 1 or not len(shares) or not ((shares > 0) & (shares < 1)).all():
        raise InputError(f"Quantiles must lie strictly between 0 and 1, as in (0.025, 0.975), but are {quantiles}.")
    population = Population.on(fit, grid, area, by, memory_mb)
    cells, frames = population.cells, []
    for name, values in population.positions(along).items():
        profile = _Profile(population, values)
        centre = np.outer(logit(shares), np.ones(len(cells.groups)))
        with fit.posterior.keeping_design():
            at_edge = profile.logit_errors(centre)
            below, above = (profile.logit_errors(centre + z * at_edge) for z in (-_ASIDE, _ASIDE))
        for share, *errors in zip(shares, below, at_edge, above, strict=True):
            edge, lower, upper = profile.edges(share, errors, np.array([0, -reach, reach])).T
            se = profile.edges(share, errors, _NORMAL_SCORES).std(axis=1)
            frames.append({"along": name, "quantile": share, "estimate": edge, "se": se})
            frames[-1] |= {"lower": lower, "upper": upper, "note": population.seam(name, values)}
    return population.frame(frames)


@dataclass(frozen=True)
class Population:
    """`amount` is area times `density` for each row of the cells, and `total` each group's sum.

    A total that is zero or infinite is NaN, and its amounts are zero.
    """

    fit: Fit
    cells: Cells
    density: np.ndarray
    amount: np.ndarray
    total: np.ndarray
    memory_mb: float

    @classmethod
    def on(cls, fit: Fit, grid: pd.DataFrame, area: PerRow, by: Grouping, memory_mb: float) -> "Population":
        require_fit(fit)
        fit.require_standard_errors()
        cells = Cells.from_grid(fit.model, fit.table, grid, area, by)
        return cls.of(fit, cells, densities(fit, cells, memory_mb), memory_mb)

    @classmethod
    def of(cls, fit: Fit, cells: Cells, density: np.ndarray, memory_mb: float) -> "Population":
        if (negative := (density < 0) & (cells.area > 0)).any():
            raise InputError(
                f"The prediction of '{fit.model.response.text}' is negative in {cells.describe(negative)} of the grid, "
                "so it cannot weight the cells as a density does. Model the density itself, with a family such as "
                "tweedie or lognormal."
            )
        with np.errstate(all="ignore"):
            amount = np.where(cells.area > 0, cells.area * density, 0)
        total = np.bincount(cells.codes, amount)
        usable = (total > 0) & np.isfinite(total)
        amount = np.where(usable[cells.codes], amount, 0)
        return cls(fit, cells, density, amount, np.where(usable, total, np.nan), memory_mb)

    def positions(self, along: Along | None) -> dict[str, np.ndarray]:
        return positions_along(self.fit.model, self.cells, along, self.amount)

    def seam(self, name: str, values: np.ndarray) -> str:
        """Round the globe, a mean or an order of longitudes depends on where they start."""
        if holds_longitudes(self.fit.model, name, values) and circles_the_globe(values):
            return f"the grid circles the globe: longitudes run from {values.min():g} to {values.max():g}"
        return ""

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cells.codes, self.amount * values) / self.total

    def totals(self, sums: Sequence[Sums]) -> tuple[np.ndarray, np.ndarray]:
        totals = self.fit.posterior.totals(self.cells.table, sums, memory_mb=self.memory_mb)
        assert totals.covariance is not None
        return totals.value.cpu().numpy(), totals.covariance.cpu().numpy()

    def frame(self, blocks: Sequence[Mapping[str, object]]) -> pd.DataFrame:
        """The groups once for each block of columns, with their notes."""
        notes, frames = TotalNotes(self.fit, self.cells, self.memory_mb, self.density), []
        for block in blocks:
            own = [joined(note, str(block.get("note", ""))) for note in notes.of(block)]
            frames.append(beside(self.cells.groups, {**block, "note": own}))
        return pd.concat(frames, ignore_index=True)


class _Profile:
    """For each group, the share of its population below any position: piecewise linear between the cells' borders."""

    def __init__(self, population: Population, values: np.ndarray) -> None:
        self._population = population
        self._codes = codes = population.cells.codes
        self._curves: list[tuple[np.ndarray, np.ndarray]] = []
        self._start, self._width = values.copy(), np.zeros(len(values))
        order = np.argsort(codes, kind="stable")
        for group, rows in enumerate(np.split(order, np.cumsum(np.bincount(codes))[:-1])):
            # A cell without area is not part of the domain, and must not move the borders of its neighbours.
            rows = rows[population.cells.area[rows] > 0]
            if np.isnan(population.total[group]):
                self._curves.append((np.array([0.0, 1.0]), np.full(2, np.nan)))
                continue
            distinct, place = _distinct(values[rows])
            middles = (distinct[1:] + distinct[:-1]) / 2
            borders = np.concatenate([distinct[:1], middles, distinct[-1:]])
            self._start[rows], self._width[rows] = borders[place], np.diff(borders)[place]
            below = np.concatenate([[0], np.cumsum(np.bincount(place, population.amount[rows]))])
            self._curves.append((below / below[-1], borders))

    def logit_errors(self, logits: np.ndarray) -> np.ndarray:
        """The standard error of the logit of the share below each position that has these, (quantiles, groups)."""
        population, contrasts = self._population, []
        for shares in expit(np.nan_to_num(logits).clip(-30, 30)):
            edges = np.array([np.interp(share, *curve) for share, curve in zip(shares, self._curves, strict=True)])
            # The totals below and above are known shares of the whole, so one sum carries the logit's error.
            own = shares[self._codes]
            contrasts.append(population.cells.area * (self.share_below(edges) - own) / (own * (1 - own)))
        _, covariance = population.totals([Sums(sp.vstack(list(map(population.cells.sums, contrasts)), "csr"))])
        return _root(covariance.diagonal()).reshape(logits.shape) / population.total

    def edges(self, share: float, errors: Sequence[np.ndarray], scores: np.ndarray) -> np.ndarray:
        """Each group's edge at some standard normal scores, from the logit's errors below, at and above the edge."""
        found = []
        for curve, own in zip(self._curves, np.transpose(errors), strict=True):
            reached = _ASIDE * np.array([-1, 0, 1]) * own[1] / np.maximum(own, 1e-300)
            moved = np.where(scores == 0, 0, scores * np.interp(scores, reached, own))
            found.append(np.interp(expit(logit(share) + moved), *curve))
        return np.array(found)

    def share_below(self, edges: np.ndarray) -> np.ndarray:
        """How much of each cell lies below its group's edge."""
        past = np.nan_to_num(edges[self._codes] - self._start)
        return np.divide(past, self._width, out=np.zeros_like(past), where=self._width > 0).clip(0, 1)


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse, but the cells of one row of a grid stay together despite rounding errors."""
    distinct, place = np.unique(values, return_inverse=True)
    new = np.concatenate([[True], np.diff(distinct) > 1e-9 * np.ptp(distinct)])
    return distinct[new], (np.cumsum(new) - 1)[place]


def _root(variance: np.ndarray) -> np.ndarray:
    return np.sqrt(variance.clip(0))


def _combined_error(covariance: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The standard error of first * T[g] + second * T[groups + g] for each group g."""
    (variance, other), cross = covariance.diagonal().reshape(2, -1), covariance.diagonal(len(first))
    return _root(first**2 * variance + 2 * first * second * cross + second**2 * other)
