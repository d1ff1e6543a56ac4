"""The `note` of a total over a grid: what the fit, the grid and the numbers themselves leave in doubt."""

import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from spatiotorch.analysis.results import group_notes, joined
from spatiotorch.errors import SpatiotorchWarning
from spatiotorch.laplace.posterior import MEMORY_MB
from spatiotorch.messages import listing
from spatiotorch.nn.likelihoods.base import ONLY_ZEROS
from spatiotorch.nn.model import LatentModel
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import Cells
from spatiotorch.results.grid_doubts import grid_doubts
from spatiotorch.results.prediction import prediction_table

MOST_EXTRAPOLATED = 0.2  # the share of a total, from cells unlike any sample, above which its note says so
MOST_EXTRAPOLATED_AREA = 0.5  # and the share of its area, since such cells may be given too little as well
# The standard errors of totals square the densities twice over.
LARGEST_DENSITY = 1e75
_VALUES = ("estimate", "bias_corrected", "se", "lower", "upper")


class TotalNotes:
    """`density` is that of each row of the cells. It is predicted only if a note needs it and it was not given."""

    def __init__(self, fit: Fit, cells: Cells, memory_mb: float = MEMORY_MB, density: np.ndarray | None = None) -> None:
        self._fit, self._cells, self._memory_mb, self._given = fit, cells, memory_mb, density
        self._doubts = doubts = grid_doubts(fit.model, fit.table, cells)
        self.notes = group_notes(fit, cells.groups, cells.keys.get("time"))
        for text, rows in doubts.notes:
            self.add(self._in_groups(rows) > 0, text)
        if doubts.beyond:
            rows = np.logical_or.reduce(list(doubts.beyond.values()))
            self._add_share(rows, f"beyond the sampled range of {' or '.join(doubts.beyond)}")
        if doubts.unsampled is not None:
            self._add_share(doubts.unsampled, "far from every sample")

    def add(self, groups: np.ndarray, text: str) -> None:
        for group in np.flatnonzero(groups):
            self.notes[group] = joined(self.notes[group], text)

    def of(self, values: Mapping[str, object]) -> list[str]:
        """The notes for one block of results, with the cause of each value that is infinite or missing."""
        numbers = np.column_stack([np.asarray(values[name], dtype=float) for name in _VALUES if name in values])
        notes = list(self.notes)
        for group in np.flatnonzero(~np.isfinite(numbers).all(axis=1)):
            notes[group] = joined(self._cause(int(group)), notes[group])
        return notes

    @cached_property
    def _density(self) -> np.ndarray:
        return densities(self._fit, self._cells, self._memory_mb) if self._given is None else self._given

    def _in_groups(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._cells.codes, values, len(self.notes))

    @np.errstate(all="ignore")
    def _add_share(self, rows: np.ndarray, where: str) -> None:
        area = self._cells.area
        amount = np.where(area > 0, area * self._density, 0)
        total = self._in_groups(amount)
        shares = (
            self._in_groups(np.where(rows, amount, 0)) / total,
            self._in_groups(area * rows) / self._in_groups(area),
        )
        for group, (of_total, of_area) in enumerate(zip(*shares, strict=True)):
            if total[group] > 0 and of_total > MOST_EXTRAPOLATED:
                self.notes[group] = joined(self.notes[group], f"{of_total:.0%} lies {where}")
            elif of_area > MOST_EXTRAPOLATED_AREA:
                self.notes[group] = joined(self.notes[group], f"{of_area:.0%} of the area lies {where}")

    def _cause(self, group: int) -> str:
        cells = self._cells
        own = (cells.codes == group) & (cells.area > 0)
        if (huge := own & ~(np.abs(self._density) < LARGEST_DENSITY)).any():
            names = [f"'{name}'" for name, rows in self._doubts.beyond.items() if (rows & huge).any()]
            why = f", beyond the sampled range of {listing(names)}" if names else ""
            return f"the density overflows in {cells.describe(huge)}{why}"
        if (huge := own & (cells.area > 1e30)).any():
            return f"the area is as large as {cells.area[huge].max():g} in {cells.describe(huge)}"
        if ONLY_ZEROS in self.notes[group]:
            return ""
        if not self._density[own].any():
            return "total is zero"
        if not self._fit.converged:
            return ""
        unknown = [name for name, reason in self._fit.record.no_se.items() if reason != "boundary"]
        return "no interval: the data do not determine " + (listing(unknown, 3) if unknown else "this total")


def densities(fit: Fit, cells: Cells, memory_mb: float = MEMORY_MB) -> np.ndarray:
    """Not `fit.predict`, which would warn of what the notes say."""
    return prediction_table(fit.posterior, cells.table, False, False, None, 0.95, memory_mb)["estimate"].to_numpy()


def grid_notes(model: LatentModel, observations: pd.DataFrame, cells: Cells) -> list[str]:
    """What is in doubt about the grid as a whole, for results that have no row for each total."""
    doubts = grid_doubts(model, observations, cells)
    notes = [text for text, _ in doubts.notes]
    parts = {f"beyond the sampled range of {name}": rows for name, rows in doubts.beyond.items()}
    for where, rows in (parts | {"far from every sample": doubts.unsampled}).items():
        if rows is not None and (share := cells.area[rows].sum() / cells.area.sum()) > MOST_EXTRAPOLATED_AREA:
            notes.append(f"{share:.0%} of the area lies {where}")
    return notes


def warn_of_grid(notes: Iterable[str]) -> None:
    if text := joined(*notes):
        warnings.warn(f"Check the grid: {text}.", SpatiotorchWarning, stacklevel=3)
