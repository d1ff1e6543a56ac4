"""Find the triangle that holds each point, and the point's barycentric weights in it.

Triangles are listed by the cells of a grid that they may touch. The grid's lines follow quantiles of the vertices, so
that cells are small where the mesh is fine. All points try the first candidate of their cell at once, those that
missed try the second, and so on.
"""

from collections.abc import Callable
from typing import final

import numpy as np

from spatiotorch.domains.elements import hat_gradients

# A weight this close to zero is the rounding error of a point that lies on an edge.
ROUNDING = 1e-12
# Points handled at once: enough to hide the cost of a NumPy call, few enough to stay in the cache.
CHUNK = 1 << 16

Trial = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@final
class Locator:
    """An index of anticlockwise triangles, (triangles, 3, 2). Points within `tolerance` of one count as inside it."""

    _last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def __init__(self, corners: np.ndarray, tolerance: float) -> None:
        self.corners, self.tolerance = corners, tolerance
        # Measured from each triangle's first corner, so that large eastings and northings cost no digits.
        self.affine = np.hstack([corners[:, 0], hat_gradients(corners)[:, 1:].reshape(-1, 4)]).T.copy()
        low, high = corners.min(axis=1) - tolerance, corners.max(axis=1) + tolerance
        self.low, self.high = low.min(axis=0), high.max(axis=0)

        side = int(np.sqrt(len(corners))) + 8
        while True:
            self.lines = np.quantile(corners.mean(axis=1), np.arange(1, side) / side, axis=0).T.copy()
            first = self._cells(low)
            spans = self._cells(high) - first + 1
            counts = spans[0] * spans[1]
            # Long slanting triangles touch many cells each; a coarser grid bounds the memory.
            if counts.sum() <= 32 * len(corners) + 100_000:
                break
            side //= 2
        self.side = side

        triangle = np.repeat(np.arange(len(corners)), counts)
        across, up = np.divmod(np.arange(counts.sum()) - (counts.cumsum() - counts)[triangle], spans[1, triangle])
        across, up = across + first[0, triangle], up + first[1, triangle]
        borders = np.column_stack([self.low, self.lines, self.high])
        middles = (borders[:, 1:] + borders[:, :-1]) / 2
        depth = self._inside(np.column_stack([middles[0, across], middles[1, up]]), triangle)[1].min(axis=0)
        cell = across * side + up
        # The triangles at the middle of a cell are the likeliest, so they go first.
        self.candidates = triangle[np.lexsort((-depth, cell))]
        self.starts = np.concatenate([[0], np.bincount(cell, minlength=side * side).cumsum()])

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's triangle, -1 if it has none, and its weights, (points, 3)."""
        # Every field on a mesh asks for the same rows in turn.
        last = self._last
        if last is None or not np.array_equal(points, last[0]):
            last = (points.copy(), *self._locate(points))
            self._last = last if len(points) <= CHUNK else None
        return last[1].copy(), last[2].copy()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_last"}

    def _locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, weights = np.full(len(points), -1), np.zeros((len(points), 3))
        boxed = np.flatnonzero(((points >= self.low) & (points <= self.high)).all(axis=1))
        for start in range(0, len(boxed), CHUNK):
            rows = boxed[start : start + CHUNK]
            self._search(self._inside, points, rows, found, weights)
            self._search(self._on_edge, points, rows[found[rows] < 0], found, weights)
        weights[weights < ROUNDING] = 0.0
        return found, weights

    def _cells(self, points: np.ndarray) -> np.ndarray:
        return np.stack([np.searchsorted(self.lines[axis], points[:, axis]) for axis in range(2)])

    def _search(
        self, trial: Trial, points: np.ndarray, rows: np.ndarray, found: np.ndarray, weights: np.ndarray
    ) -> None:
        across, up = self._cells(points[rows])
        cell = across * self.side + up
        position, end = self.starts[cell], self.starts[cell + 1]
        going = np.flatnonzero(position < end)
        while len(going):
            rows, position, end = rows[going], position[going], end[going]
            triangle = self.candidates[position]
            hit, tried = trial(points.take(rows, axis=0), triangle)
            done = np.flatnonzero(hit)
            found[rows[done]], weights[rows[done]] = triangle[done], tried.take(done, axis=1).T
            position += 1
            going = np.flatnonzero(~hit & (position < end))

    def _inside(self, points: np.ndarray, triangle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y, second_x, second_y, third_x, third_y = self.affine.take(triangle, axis=1)
        dx, dy = points[:, 0] - x, points[:, 1] - y
        second, third = second_x * dx + second_y * dy, third_x * dx + third_y * dy
        weights = np.stack([1 - second - third, second, third])
        return weights.min(axis=0) >= -ROUNDING, weights

    def _on_edge(self, points: np.ndarray, triangle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the nearest point on the triangle's outline."""
        corners = self.corners[triangle]
        edges, offsets = corners[:, [1, 2, 0]] - corners, points[:, None] - corners
        along = ((offsets * edges).sum(axis=2) / (edges * edges).sum(axis=2)).clip(0, 1)
        distances = np.linalg.norm(offsets - along[..., None] * edges, axis=2)
        edge, each = distances.argmin(axis=1), np.arange(len(points))
        weights = np.zeros((3, len(points)))
        weights[edge, each], weights[(edge + 1) % 3, each] = 1 - along[each, edge], along[each, edge]
        return distances[each, edge] <= self.tolerance, weights
