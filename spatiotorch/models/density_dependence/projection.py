"""The density that goes with a centred log abundance x, with the other changes from year to year averaged out:

    eta(s; x) = the mean over sampled times of the other terms at s + b x + chi(s) x.

b is 1 for `temporal_effect` with one predictor, where x is itself the year effect. Otherwise it is, for each predictor,
the slope on x of the other terms' yearly mean over the grid. Everything is taken at the mode.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.analysis.arguments import whole_number
from spatiotorch.analysis.results import joined
from spatiotorch.analysis.terms import places_of
from spatiotorch.analysis.total_notes import LARGEST_DENSITY, grid_notes
from spatiotorch.errors import InputError
from spatiotorch.models.density_dependence.response import (
    response_mesh,
    response_slot,
    response_term,
    series_at_mode,
    why_no_response,
)
from spatiotorch.nn.likelihoods.base import as_eta
from spatiotorch.nn.likelihoods.densities import density_of
from spatiotorch.nn.terms.density_dependence import GIVEN
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import NO_AREA, Cells
from spatiotorch.results.row_arguments import PerRow

EDGE = 0.01
ABUNDANCES = ("low", "middle", "high")


def project(fit: Fit, grid: pd.DataFrame, *, area: PerRow = NO_AREA, edge: float = EDGE) -> pd.DataFrame:
    """The density in each cell at the lowest and the highest abundance that was seen, and halfway between their logs.

    The columns are `abundance` ("low", "middle" or "high"), its `log_abundance` x, the coordinates, `area`, `estimate`
    and `in_range`: whether the density is at least the share `edge` of the largest at that abundance. A column
    `note` is added if there is something to say of the grid or the response.
    """
    scene = _Scene.of(fit, grid, area, edge)
    frames = []
    for name, x in zip(ABUNDANCES, scene.span(3), strict=True):
        density = scene.density(x)
        frame = scene.places.assign(area=scene.area, estimate=density, in_range=scene.in_range(density))
        frame.insert(0, "log_abundance", x)
        frame.insert(0, "abundance", name)
        frames.append(frame)
    return scene.noted(pd.concat(frames, ignore_index=True))


def area_abundance(
    fit: Fit, grid: pd.DataFrame, *, area: PerRow = NO_AREA, edge: float = EDGE, points: int = 25
) -> pd.DataFrame:
    """How widely the population is spread at `points` abundances from the lowest to the highest that was seen.

    The columns are `log_abundance` x, the projected `total`, the `effective_area` (Σ a d)² / Σ a d², and the
    `range_area` of the cells that `project` has `in_range`. Under a log link, only density dependence moves them.
    """
    points = whole_number(points, "points", 2)
    scene, rows = _Scene.of(fit, grid, area, edge), []
    for x in scene.span(points):
        density = scene.density(x)
        total = scene.area @ density
        occupied = total**2 / squares if (squares := scene.area @ density**2) else np.nan
        rows.append((x, total, occupied, scene.area @ scene.in_range(density)))
    return scene.noted(pd.DataFrame(rows, columns=["log_abundance", "total", "effective_area", "range_area"]))


@dataclass(frozen=True)
class _Scene:
    """The predictors of the cells are `average + x * slope`: both have shape (cells, predictors)."""

    fit: Fit
    places: pd.DataFrame
    area: np.ndarray
    edge: float
    series: np.ndarray
    average: Tensor
    slope: Tensor
    extras: dict[str, Tensor]
    note: str
    describe: Callable[[np.ndarray], str]

    @classmethod
    def of(cls, fit: Fit, grid: pd.DataFrame, area: PerRow, edge: float) -> "_Scene":
        term, model, series = response_term(fit), fit.model, series_at_mode(fit)
        fit.warn_unless_converged()
        if not 0 < edge < 1:
            raise InputError(f"`edge` is a share of the largest density, between 0 and 1, but is {edge}.")
        cells = Cells.from_grid(model, fit.table, grid, area)
        rows = _by_time_and_cell(cells.table, term.sampled.codes(cells.table, unknown="allow"), fit)
        first, areas = cells.table.iloc[rows[0]], cells.area[rows].mean(axis=0)
        if not areas.any():
            raise InputError("The area is zero in every cell of the grid.")

        own = response_slot(fit).name
        others = [slot.name for slot in model.slots if slot.name != own]
        every = cells.table.iloc[rows.ravel()]
        links = fit.posterior.predictors(every, uncertainty="none", terms=others, offset=False)[0]
        links = links.reshape(*rows.shape, -1)
        slope = fit.posterior.predictors(first.assign(**{GIVEN: 1.0}), uncertainty="none", terms=[own], offset=False)[0]
        if term.method == "temporal_effect" and links.shape[2] == 1:
            slope = slope + 1
        elif series.any():
            yearly = links.mT @ links.new_tensor(areas / areas.sum())
            slope = slope + links.new_tensor(series / (series @ series)) @ yearly
        places = places_of(first, response_mesh(fit))
        extras = model.extras(first, observed=False)
        note = joined(why_no_response(fit), *grid_notes(model, fit.table, cells))

        def describe(chosen: np.ndarray) -> str:
            return cells.describe(rows[:, chosen].ravel())

        return cls(fit, places, areas, edge, series, links.mean(0), slope, extras, note, describe)

    def noted(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(note=self.note) if self.note else table

    def span(self, points: int) -> list[float]:
        return np.linspace(self.series.min(), self.series.max(), points).tolist()

    @torch.no_grad()
    def density(self, x: float) -> np.ndarray:
        density = (
            density_of(self.fit.model.likelihood, as_eta(self.average + x * self.slope), self.extras).cpu().numpy()
        )
        if (density < 0).any():
            raise InputError(
                f"The projection of '{self.fit.model.response.text}' is negative in places, so it is no density and "
                "has no range. Model the density itself, with a family such as tweedie or lognormal."
            )
        if (huge := (self.area > 0) & ~(density < LARGEST_DENSITY)).any():
            raise InputError(f"The projection overflows in {self.describe(huge)}. Check the grid: {self.note}.")
        return np.where((self.area > 0) | np.isfinite(density), density, 0)

    def in_range(self, density: np.ndarray) -> np.ndarray:
        return (self.area > 0) & (density >= self.edge * density[self.area > 0].max())


def _by_time_and_cell(table: pd.DataFrame, times: np.ndarray, fit: Fit) -> np.ndarray:
    """The positions of the rows, shape (sampled times, cells), with the cells in their order at the first time."""
    term, points = response_term(fit), response_mesh(fit).points(table)
    by_time = [np.flatnonzero(times == t) for t in range(len(term.sampled))]
    ordered = [rows[np.lexsort(points[rows].T)] for rows in by_time]
    for label, rows in zip(term.sampled.labels, ordered, strict=True):
        if not len(rows) or not np.array_equal(points[rows], points[ordered[0]]):
            raise InputError(
                f"A projection averages each cell over the sampled times, but the grid has other cells, or none, at "
                f"{term.time} {label}. Give the same cells at every time, or remove the grid's column '{term.time}'."
            )
    return np.stack(ordered)[:, np.argsort(ordered[0])]
