"""The sea floor, temperatures and preference curves of the movement simulator.

They are this project's own, loosely like the eastern Bering Sea: those of Thorson (2022) were not available.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from spatiotorch.errors import InputError, TooLargeError
from spatiotorch.tables import describe_rows, numeric_column

MOST_CELLS = 2500


def shelf_cells() -> pd.DataFrame:
    """10 × 10 cells of 100 km, about 25 m deep in the east and 200 m in the west, with banks and troughs."""
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.arange(50.0, 1000, 100)] * 2))
    offshore = 0.9 - 0.75 * x / 1000 + 0.2 * np.sin(y / 90) * np.cos(x / 130) + 0.1 * (y - 500) / 500
    return pd.DataFrame({"x": x, "y": y, "depth": 20 * 10**offshore})


def shelf_temperature(depth: Tensor, month: int, anomaly: Tensor) -> Tensor:
    """The bottom's °C: seasons in the shallows, and a cold pool about 70 m deep that follows the year's anomaly."""
    cold_pool = torch.exp(-(torch.log(depth / 70) ** 2) / (2 * 0.35**2))
    season = 3 * torch.exp(-depth / 40) * math.cos(2 * math.pi * (month - 7) / 12)
    return 4 + season + 0.3 * anomaly - cold_pool * (2 - 0.7 * anomaly)


def shelf_preference(depth: Tensor, temperature: Tensor) -> Tensor:
    """Highest at 250 m and 4 °C."""
    return -3 * torch.log(depth / 250).abs() - (temperature - 4) ** 2 / (2 * 3**2)


@dataclass(frozen=True)
class Shelf:
    """Square cells of one `side`. `adjacency` is 1 for two that share an edge."""

    cells: pd.DataFrame
    depth: np.ndarray
    side: float
    adjacency: np.ndarray

    @classmethod
    def of(cls, grid: pd.DataFrame) -> "Shelf":
        if not isinstance(grid, pd.DataFrame) or len(grid) < 2:
            raise InputError("The grid must be a data frame of two or more square cells, with `x`, `y` and `depth`.")
        if len(grid) > MOST_CELLS:
            raise TooLargeError(f"Movement takes a dense matrix, so at most {MOST_CELLS:,} cells, not {len(grid):,}.")
        x, y, depth = (numeric_column(grid, name) for name in ("x", "y", "depth"))
        if (depth <= 0).any():
            raise InputError(f"The depth is not positive in {describe_rows(grid, depth <= 0)}. Leave the land out.")
        points = np.column_stack([x, y])
        distances = cdist(points, points) + np.diag(np.full(len(grid), np.inf))
        side = float(distances.min())
        steps = (points - points[0]) / (side or 1)
        if side == 0 or np.abs(steps - steps.round()).max() > 0.01:
            raise InputError("The cells must be distinct squares of one size, with their centres on a regular lattice.")
        cells = pd.DataFrame({"x": x, "y": y, "depth": depth, "area": side**2})
        return cls(cells, depth, side, (distances < 1.1 * side).astype(float))
