"""Places and their neighbours: the square cells of a grid, or any graph. A[i, j] > 0 if place j affects place i."""

import math
from collections.abc import Sequence
from typing import Any, final

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from spatiotorch.domains.limits import BYTES_PER_CELL, BYTES_PER_PAIR, require_room
from spatiotorch.domains.neighbour_tables import adjacency_from
from spatiotorch.errors import InputError, TooLargeError
from spatiotorch.flags import require_flags
from spatiotorch.linalg import as_scipy
from spatiotorch.linalg.immutable import Constant
from spatiotorch.tables import Levels, describe_rows, has_column, numeric_column

MAX_CELLS = 4_000_000
# Coordinates in a file are rounded: a centre may be off by this share of a cell.
_SLACK = 0.02


@final
class Graph(Constant):
    """Places joined by an adjacency matrix: SciPy, torch.sparse, torch-sparse or dense, with any positive weights.

    `labels` are what a table calls the places; by default 0, 1, ... See also `grid` and `from_edges`.
    """

    def __init__(self, adjacency: Any, labels: Sequence[object] | None = None) -> None:
        super().__init__()
        self.adjacency = matrix = as_scipy(adjacency)
        self.size = matrix.shape[0]
        if matrix.shape[1] != self.size or not self.size:
            raise InputError(f"An adjacency matrix must be square and not empty, but has shape {matrix.shape}.")
        if not (np.isfinite(matrix.data) & (matrix.data >= 0)).all():
            raise InputError("An adjacency matrix must hold finite weights of zero or more.")
        matrix.eliminate_zeros()
        self.labels = list(range(self.size) if labels is None else labels)
        if len(self.labels) != self.size:
            raise InputError(f"The graph has {self.size} places but {len(self.labels)} labels. Give one for each.")
        if len(loops := np.flatnonzero(matrix.diagonal())):
            raise InputError(f"The place {self.labels[loops[0]]!r} is its own neighbour. Remove that edge.")
        degrees = np.diff(matrix.tocsr().indptr).astype(float)
        require_room(
            BYTES_PER_PAIR * min(degrees @ degrees, float(self.size) ** 2),
            f"A graph in which {self.labels[degrees.argmax()]!r} has {degrees.max():,.0f} neighbours",
            "Check that the table lists only neighbours, and no code for 'none'.",
        )
        self.lattice: Lattice | None = None

    @staticmethod
    def from_edges(edges: pd.DataFrame, *, directed: bool = False) -> "Graph":
        """From a table whose first two columns name neighbours, with an optional column `weight`.

        An edge runs both ways unless `directed`, when the first place affects the second. A square table with the
        places' names on both sides is read as an adjacency matrix.
        """
        require_flags(directed=directed)
        return Graph(*adjacency_from(edges, directed))

    @staticmethod
    def grid(
        table: pd.DataFrame,
        coordinates: Sequence[str] = ("x", "y"),
        *,
        cell_size: float | None = None,
        fill: bool = True,
    ) -> "Graph":
        """Square cells that are neighbours if they share a side. The first is centred on the least coordinates.

        Args:
            cell_size: by default the spacing of the table's points, which must then be the centres of cells.
            fill: cover the whole rectangle round the points; if False, only the cells that hold a point.
        """
        require_flags(fill=fill)
        lattice = Lattice(table, coordinates, cell_size, fill)
        pairs = []
        for step in np.eye(len(coordinates), dtype=np.int64):
            beside = lattice.find(lattice.cells + step)
            pairs.append(np.stack([np.flatnonzero(beside >= 0), beside[beside >= 0]]))
        rows, cols = np.concatenate(pairs, axis=1)
        one_way = sp.coo_array((np.ones(len(rows)), (rows, cols)), shape=(len(lattice.cells),) * 2)
        graph = Graph(one_way + one_way.T)
        graph.lattice = lattice
        return graph

    def to_edges(self) -> pd.DataFrame:
        """The table that `from_edges` reads as this graph, with `directed=True`.

        Returns:
            A row for each edge, with `from`, `to` and `weight`, and for each place without any a row with a blank `to`.
        """
        edges, labels = self.adjacency.T.tocsr().tocoo(), pd.Series(self.labels, dtype=object)
        alone = np.setdiff1d(np.arange(self.size), np.concatenate([edges.row, edges.col]))
        source, target = np.append(edges.row, alone), np.append(edges.col, np.full(len(alone), -1))
        weights = np.append(edges.data, np.full(len(alone), np.nan))
        ends = {"from": labels.iloc[source].to_numpy(), "to": labels.reindex(target).to_numpy()}
        return pd.DataFrame(ends | {"weight": weights})

    @property
    def cell_area(self) -> float:
        """h², which is 1 unless this is a grid."""
        return 1.0 if self.lattice is None else self.lattice.cell_size**2

    def averaging(self) -> sp.csr_array:
        """diag(A 1)⁻¹ A. The row of a place without neighbours is zero."""
        totals = self.adjacency.sum(axis=1)
        return sp.diags_array(1 / np.where(totals > 0, totals, 1)) @ self.adjacency

    def diffusion(self) -> sp.csr_array:
        """(diag(A 1)⁻¹ A - I) / h², with zero for a place without neighbours."""
        connected = sp.diags_array((self.adjacency.sum(axis=1) > 0).astype(np.float64))
        return (self.averaging() - connected) / self.cell_area

    def positions(self, table: pd.DataFrame, name: str) -> np.ndarray:
        """Each row's place: from its coordinates on a grid, and otherwise from its label in the column `name`."""
        if self.lattice is not None:
            return self.lattice.positions(table)
        return self._levels(name).codes(table)

    def unlisted(self, table: pd.DataFrame, name: str) -> np.ndarray:
        """The rows whose place, in the column `name`, the graph lacks. A grid has none: `positions` refuses them."""
        if self.lattice is not None or not has_column(table, name):
            return np.zeros(len(table), dtype=bool)
        return self._levels(name).codes(table, unknown="allow") < 0

    def with_islands(self, labels: Sequence[object]) -> "Graph":
        """The graph with more places, which have no neighbours."""
        return Graph(sp.block_diag([self.adjacency, sp.csr_array((len(labels),) * 2)]), [*self.labels, *labels])

    def _levels(self, name: str) -> Levels:
        return self._cached(name, lambda: Levels(pd.DataFrame({name: self.labels}), name, order=self.labels))

    def entries(self, name: str) -> pd.DataFrame:
        """One row for each place, which `positions` would find there."""
        if self.lattice is None:
            return pd.DataFrame({name: self.labels})
        return pd.DataFrame(self.lattice.centres, columns=self.lattice.coordinates)

    def distances(self, source: int) -> np.ndarray:
        """From one place to each: between centres on a grid, else the least number of edges, which may be infinite."""
        if self.lattice is None:
            return shortest_path(self.adjacency.T, unweighted=True, indices=source)
        return self.lattice.cell_size * np.sqrt(((self.lattice.cells - self.lattice.cells[source]) ** 2).sum(axis=1))


@final
class Lattice:
    """The cells of a grid. `cells` counts each one's steps from `origin` along each coordinate."""

    def __init__(self, table: pd.DataFrame, coordinates: Sequence[str], cell_size: float | None, fill: bool) -> None:
        self.coordinates = list(coordinates)
        if not self.coordinates or len(set(self.coordinates)) < len(self.coordinates) or not len(table):
            raise InputError(f"A grid needs some points, and different columns as coordinates, not {self.coordinates}.")
        points = self._points(table)
        self.origin = points.min(axis=0)
        self.cell_size = _spacing(points - self.origin, self.coordinates) if cell_size is None else float(cell_size)
        if not 0 < self.cell_size < math.inf:
            raise InputError(f"The cell size must be a positive distance, not {cell_size}.")
        steps = self._steps(points)
        if (count := math.prod(steps.max(axis=0) + 1)) > MAX_CELLS:
            raise TooLargeError(
                f"A grid over {', '.join(self.coordinates)} with cells of side {self.cell_size:g} has {count:,.0f} "
                f"cells; the limit is {MAX_CELLS:,}. Give a larger `cell_size`, in the units of the coordinates."
            )
        advice = "Give a larger `cell_size`, or look for a position that is far from the rest."
        require_room(count * (BYTES_PER_CELL if fill else 20), f"A field on a grid of {count:,.0f} cells", advice)
        used = np.full(steps.max(axis=0).astype(np.int64) + 1, fill)
        used[tuple(steps.astype(np.int64).T)] = True
        self.cells = np.argwhere(used)
        self._numbers = np.where(used, used.cumsum().reshape(used.shape) - 1, -1)

    @property
    def centres(self) -> np.ndarray:
        decimals = 9 - math.floor(math.log10(self.cell_size))
        return np.round(self.origin + self.cell_size * self.cells, decimals) + 0.0

    def find(self, steps: np.ndarray) -> np.ndarray:
        """The numbers of the cells at these steps, or -1."""
        within = steps.clip(0, np.array(self._numbers.shape) - 1)
        return np.where((within == steps).all(axis=1), self._numbers[tuple(within.astype(np.int64).T)], -1)

    def positions(self, table: pd.DataFrame) -> np.ndarray:
        found = self.find(self._steps(self._points(table)))
        if (found < 0).any():
            spans = (
                f"{n} from {c.min():g} to {c.max():g}" for n, c in zip(self.coordinates, self.centres.T, strict=True)
            )
            raise InputError(
                f"{describe_rows(table, found < 0)} lie outside the grid, whose cells have {' and '.join(spans)}. "
                "Check the units of the coordinates, leave those rows out, or give `cells` that include them."
            )
        return found

    def _points(self, table: pd.DataFrame) -> np.ndarray:
        return np.column_stack([numeric_column(table, name) for name in self.coordinates])

    def _steps(self, points: np.ndarray) -> np.ndarray:
        return np.floor((points - self.origin) / self.cell_size + 0.5)


def _spacing(offsets: np.ndarray, coordinates: list[str]) -> float:
    extent = offsets.max()
    gaps = np.concatenate([np.diff(np.unique(column)) for column in offsets.T])
    gaps = gaps[gaps > 1e-9 * extent]
    if len(gaps):
        spacing = extent / round(extent / np.median(gaps[gaps < 1.5 * gaps.min()]))
        # Any points that are rounded to a few decimals lie on some very fine grid, nearly all of it empty.
        crowded = math.prod(offsets.max(axis=0) / spacing + 1) <= 100 * len(offsets)
        if crowded and np.abs(offsets / spacing - np.round(offsets / spacing)).max() <= _SLACK:
            return float(spacing)
    raise InputError(
        f"The values of {', '.join(coordinates)} are not the centres of square cells. "
        "Give `cell_size`, and each row will go to the cell that it falls in."
    )
