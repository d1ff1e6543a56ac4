"""Signs that a grid is not in the terms of the samples: other units, another extent, or a code for "missing".

Each would give a total that looks like any other, so each has a note.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spatiotorch.domains.coordinates import diagonal, planar_points
from spatiotorch.domains.mesh import Mesh
from spatiotorch.nn.capabilities import spatial_precisions
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.results import grid_keys
from spatiotorch.results.grid import Cells, density_columns
from spatiotorch.tables import column, has_column
from spatiotorch.tables.columns import is_numeric, missing_cells

FAR_BEYOND = 3.0  # widths of a covariate's sampled range, beyond which a cell is named however little it holds
FAR_AWAY = 0.2  # a cell is unsampled if the nearest sample is this share of the samples' extent away
SMALLER = 8.0  # a grid this many times narrower than the samples is suspect, if it matches them once it is scaled up
TINY = 30.0  # and one this many times narrower is so anyway
OTHER_SCALE = 1.5  # the ratio of spreads, at the same places, that no smoothing of a covariate explains
MISSING_CODES = (-9, -99, -999, -9999, -99999, 999, 9999, 99999, -32767, -32768, 32767, 65535)


@dataclass(frozen=True)
class Doubts:
    """
    Attributes:
        notes: each with the rows of the cells that it concerns.
        beyond: for each covariate that leaves its sampled range, the rows where it does.
        unsampled: the rows that are far from every sample.
    """

    notes: list[tuple[str, np.ndarray]] = field(default_factory=list)
    beyond: dict[str, np.ndarray] = field(default_factory=dict)
    unsampled: np.ndarray | None = None


def grid_doubts(model: LatentModel, observations: pd.DataFrame, cells: Cells) -> Doubts:
    samples = observations if model.weights is None else observations[model.weights(observations) > 0]
    counted, notes, beyond = cells.area > 0, [], {}
    if not counted.any():
        return Doubts()
    positions = _Positions(model, samples, cells)
    for name in _covariates(model, samples, cells):
        seen, wanted = (column(t, name).to_numpy(dtype=float, na_value=np.nan) for t in (samples, cells.table))
        if not np.isfinite(seen).any():
            continue
        low, high = np.nanmin(seen), np.nanmax(seen)
        excess = np.where(counted, np.nan_to_num(np.maximum(low - wanted, wanted - high)), 0)
        if (excess > 0).any():
            beyond[name] = excess > 0
        far = (excess > FAR_BEYOND * (high - low)) | _is_code(wanted, excess > 0)
        if far.any():
            extreme = wanted[np.where(far, excess, 0).argmax()]
            where = (
                f"'{name}' is {'' if np.ptp(wanted[far]) == 0 else 'as far as '}{extreme:g} in {cells.describe(far)}"
            )
            advice = "check its units" if far.sum() > counted.sum() / 2 else "check for a code that means missing"
            notes.append((f"{where}, but {low:g} to {high:g} in the samples: {advice}", far))
        elif text := _other_units(name, seen, np.where(counted, wanted, np.nan), positions):
            notes.append((text, counted))
    if text := positions.shrunk():
        notes.append((text, counted))
    if cells.summed_over is not None:
        notes.append((f"a sum over the grid's copies for each '{cells.summed_over}'", counted))
    if (time := cells.keys.get("time")) is not None and has_column(samples, time):
        for name in grid_keys.other_names(samples, time, density_columns(model)):
            expected, sampled = grid_keys.at_times(samples, name, time, cells.table)
            if has_column(cells.table, name):
                differs = sampled & ~grid_keys.agree(column(cells.table, name), expected)
                notes += [(f"the grid's '{name}' is not that of this '{time}' in the samples", differs)]
    return Doubts([note for note in notes if note[1].any()], beyond, positions.unsampled())


def _covariates(model: LatentModel, samples: pd.DataFrame, cells: Cells) -> list[str]:
    """The columns that are read as quantities, other than a mesh's coordinates."""
    labels = {cells.keys.get("time"), model.species}
    labels.update(name for space in spatial_precisions(model) for name in space.columns)
    for module in model.modules():
        if isinstance(module, IID):
            labels.update(module.columns)
        elif isinstance(module, Fixed):
            labels.update(module.formula.factor_columns)
    names = [name for name in density_columns(model) if name not in labels]
    return [n for n in names if all(has_column(t, n) and is_numeric(column(t, n)) for t in (samples, cells.table))]


def _is_code(values: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """A usual code for "missing" that stands apart from the grid's other values, as -9 does among depths."""
    coded = outside & np.isin(values, MISSING_CODES)
    if not coded.any() or not len(rest := np.unique(values[~coded & np.isfinite(values)])):
        return coded
    apart = np.maximum(rest[0] - values, values - rest[-1])
    return coded & ((apart > 0.1 * np.ptp(rest)) | ((values < 0) & (rest[0] >= 0)))


def _other_units(name: str, seen: np.ndarray, wanted: np.ndarray, positions: "_Positions") -> str:
    known, given = seen[np.isfinite(seen)], wanted[np.isfinite(wanted)]
    if len(np.unique(given)) < 3 or not np.ptp(known):
        return ""
    spans = f"{given.min():g} to {given.max():g} in the grid, but {known.min():g} to {known.max():g} in the samples"
    text = f"'{name}' may be in other units: {spans}"
    ratio = np.ptp(known) / np.ptp(given)
    sample, cell = positions.pairs
    pairs = np.column_stack([seen[sample], wanted[cell]])
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    if len(pairs) >= 20 and (spread := pairs.std(axis=0)).all() and abs(r := np.corrcoef(pairs.T)[0, 1]) > 0.8:
        # The same places settle it either way.
        return text if r < 0 or spread.max() > OTHER_SCALE * spread.min() else ""
    return text if _scales_to(given, known, ratio) or _scales_to(known, given, 1 / ratio) else ""


def _scales_to(small: np.ndarray, large: np.ndarray, ratio: float) -> bool:
    """Whether the values, multiplied by a large `ratio`, lie where the others do."""
    middles = [(values.min(axis=0) + values.max(axis=0)) / 2 for values in (small, large)]
    return ratio >= SMALLER and bool(np.abs(ratio * middles[0] - middles[1]).max() < np.ptp(large, axis=0).max() / 2)


class _Positions:
    """Where the samples and the grid's distinct cells are: in the plane of the mesh, or else by their columns."""

    def __init__(self, model: LatentModel, samples: pd.DataFrame, cells: Cells) -> None:
        precisions = [slot.term.precision for slot in model.slots if slot.term.precision is not None]
        self.mesh: Mesh | None = next((p.mesh for p in precisions if p.mesh is not None), None)
        self.cells, self.names = cells, cells.places if self.mesh is None else self.mesh.coordinates
        both = [samples, cells.grid]
        self.known = len(self.names) == 2 and all(_has_numbers(table, name) for table in both for name in self.names)
        if self.known:
            self.samples, self.grid = (self._points(table) for table in both)

    def _points(self, table: pd.DataFrame) -> np.ndarray:
        if self.mesh is not None:
            return self.mesh.points(table)
        return planar_points(table, self.names, None)

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions of the samples that lie in a cell, and of those cells' first rows."""
        nothing = np.zeros(0, dtype=int)
        if not self.known:
            return nothing, nothing
        rows = np.unique(self.cells.origin, return_index=True)[1]
        points, first = np.unique(self.grid[self.cells.origin[rows]], axis=0, return_index=True)
        if len(points) < 3:
            return nothing, nothing
        tree = KDTree(points)
        distance, nearest = tree.query(self.samples)
        near = distance <= np.median(tree.query(points[nearest], k=2)[0][:, 1])
        return np.flatnonzero(near), rows[first[nearest[near]]]

    def shrunk(self) -> str:
        """Kilometres for metres may well lie inside the mesh, all in one corner."""
        if self.mesh is None or not self.known or not (size := diagonal(self.grid)) or len(self.grid) < 3:
            return ""
        ratio = diagonal(self.samples) / size
        if ratio < TINY and not (self.mesh.crs is None and _scales_to(self.grid, self.samples, ratio)):
            return ""
        return (
            f"the grid spans only 1/{ratio:.0f} of the samples' extent: check the units of {' and '.join(self.names)}"
        )

    def unsampled(self) -> np.ndarray | None:
        if self.mesh is None or not self.known or len(sites := np.unique(self.samples, axis=0)) < 3:
            return None
        tree = KDTree(sites)
        # Between few sites the gaps are wide by design.
        reach = max(FAR_AWAY * diagonal(sites), 2 * np.median(tree.query(sites, k=2)[0][:, 1]))
        far = (tree.query(self.grid)[0] > reach)[self.cells.origin] & (self.cells.area > 0)
        return far if far.any() else None


def _has_numbers(table: pd.DataFrame, name: str) -> bool:
    if not has_column(table, name) or not is_numeric(cells := column(table, name)):
        return False
    return not missing_cells(cells).any() and bool(np.isfinite(cells.to_numpy(dtype=float)).all())
