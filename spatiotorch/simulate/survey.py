"""A simulated bottom-trawl survey of a continental shelf, with the true index.

    log density(s, t) = year(t) - ½ (log(depth(s) / 140 m) / 0.55)² + spatial(s) + spatiotemporal(s, t)

The fields are Matérn with smoothness 1, drawn exactly on the grid's cells, so they owe nothing to any mesh. A catch
is Tweedie with mean density * swept area.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import k1

from spatiotorch.analysis.arguments import whole_number
from spatiotorch.errors import InputError

RANGE_KM, SPATIAL_SD, SPATIOTEMPORAL_SD = 70.0, 0.8, 0.45
POWER, DISPERSION = 1.5, 3.5


@dataclass(frozen=True)
class Survey:
    """`hauls` and `grid` are the tables of a config; `index` has the true `index` in kg for each `time`."""

    hauls: pd.DataFrame
    grid: pd.DataFrame
    index: pd.DataFrame


def simulate_survey(*, years: int = 8, hauls_a_year: int = 180, cell_km: float = 5.0, seed: int = 0) -> Survey:
    years, hauls_a_year = whole_number(years, "years", 1), whole_number(hauls_a_year, "hauls_a_year", 1)
    # Exact fields take a dense matrix over the cells, of which there are about 8,000 at the least size.
    if not 2 <= cell_km <= 50:
        raise InputError(f"`cell_km` must be from 2 to 50, not {cell_km}.")
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    grid = _shelf(cell_km)
    scaled = np.sqrt(8) / RANGE_KM * cdist(*[grid[["x_km", "y_km"]].to_numpy()] * 2)
    np.fill_diagonal(scaled, 1e-9)
    fields = np.linalg.cholesky(scaled * k1(scaled)) @ rng.standard_normal((len(grid), years + 1))
    habitat = -0.5 * (np.log(grid["depth_m"].to_numpy() / 140) / 0.55) ** 2 + SPATIAL_SD * fields[:, 0]
    # A decline and a partial recovery, so that the index has something to show.
    level = np.log(450) + 0.45 * np.cos(0.7 * np.arange(years)) + rng.normal(0, 0.1, years)
    density = np.exp(level + habitat[:, None] + SPATIOTEMPORAL_SD * fields[:, 1:])

    time = np.repeat(np.arange(years), hauls_a_year)
    cell = rng.integers(len(grid), size=len(time))
    swept = rng.lognormal(np.log(0.04), 0.15, len(time)).round(4)
    mean = density[cell, time] * swept
    shoals = rng.poisson(mean ** (2 - POWER) / (DISPERSION * (2 - POWER)))
    catch = rng.gamma(shoals * (2 - POWER) / (POWER - 1), DISPERSION * (POWER - 1) * mean ** (POWER - 1))
    place = grid.iloc[cell]
    hauls = pd.DataFrame(
        {
            "year": 2015 + time,
            **{
                n: (place[n].to_numpy() + cell_km * rng.uniform(-0.5, 0.5, len(time))).round(1)
                for n in ("x_km", "y_km")
            },
            "depth_m": place["depth_m"].to_numpy(),
            "swept_km2": swept,
            "catch_kg": catch.round(3),
        }
    )
    index = pd.DataFrame({"time": 2015 + np.arange(years), "index": grid["area_km2"].to_numpy() @ density})
    return Survey(hauls, grid, index)


def _shelf(cell_km: float) -> pd.DataFrame:
    """The cells from 30 to 500 m deep off a winding coast to the east, with a bank and a canyon."""
    x, y = (values.ravel() for values in np.meshgrid(*(np.arange(cell_km / 2, end, cell_km) for end in (220, 260))))
    offshore = 195 - 0.2 * y + 14 * np.sin(y / 38) - x
    bank = np.exp(-((x - 75) ** 2 + (y - 175) ** 2) / (2 * 20**2))
    canyon = np.exp(-((y - 70 - 0.15 * offshore) ** 2) / (2 * 11**2)) * np.clip(offshore / 90, 0, 1)
    depth = 25 * np.exp(offshore / 45 - 1.2 * bank + 0.9 * canyon)
    grid = pd.DataFrame({"x_km": x, "y_km": y, "depth_m": depth.round().astype(int), "area_km2": cell_km**2})
    grid["region"] = np.where(y < 130, "south", "north")
    return grid[(depth >= 30) & (depth <= 500)].reset_index(drop=True)
