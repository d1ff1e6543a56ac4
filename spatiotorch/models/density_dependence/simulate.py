"""The reaction-advection-diffusion operating model of Thorson (2022), on square cells of side d.

Each month the numbers n move by a continuous-time Markov chain, and then grow at the year's rate r:

    n ← exp(r / 12) expm(G) n,    G[i, j] = (D / d²) exp((h[i] - h[j]) / 2) from cell j to its neighbour i.

No rate can be negative, and the diagonal makes each column sum to zero, which conserves numbers. Were the preference h
to stay as it is, the animals would settle in proportion to exp(h). It is that for depth and temperature, less
crowding × log(1 + local density / crowded_density) at the start of the month.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.analysis.arguments import whole_number
from spatiotorch.errors import InputError, NumericalError
from spatiotorch.linalg import require_memory
from spatiotorch.models.density_dependence.habitat import Shelf, shelf_cells, shelf_preference, shelf_temperature
from spatiotorch.training.fitting import resolve_device

Preference = Callable[[Tensor, Tensor], Tensor]

SURVEY_MONTH = 6  # July, counted from 0
MEAN_WEIGHT = 1.5  # kg, with a coefficient of variation of 1
# Beyond this many moves a month, the squarings of a matrix exponential lose the column sums.
_FASTEST = 1e8


@dataclass(frozen=True, repr=False)
class Population:
    """
    Attributes:
        grid: `x`, `y`, `depth` and `area` of each cell.
        numbers: the animals at each July's survey, shape (replicates, years, cells).
        crowding: the part of the preference that is due to local density then, of the same shape.
        growth: the rate of each year, the burn-in included: shape (replicates, burn-in + years).
        surveys: for each replicate the tows, with `year`, `x`, `y`, `depth`, `area_swept` and `biomass` in kg.
    """

    grid: pd.DataFrame
    numbers: np.ndarray
    crowding: np.ndarray
    growth: np.ndarray
    surveys: list[pd.DataFrame]

    @property
    def index(self) -> pd.DataFrame:
        """The true biomass `index` and `effective_area` for each `replicate` and `time`."""
        total = self.numbers.sum(axis=2)
        occupied = total**2 / (self.numbers**2 / self.grid["area"].to_numpy()).sum(axis=2)
        replicate, year = np.indices(total.shape).reshape(2, -1)
        columns = {"index": MEAN_WEIGHT * total.ravel(), "effective_area": occupied.ravel()}
        return pd.DataFrame({"replicate": replicate, "time": year + 1, **columns})

    def __repr__(self) -> str:
        return "Population({:,} replicates of {:,} years in {:,} cells)".format(*self.numbers.shape)


def simulate_movement(
    replicates: int = 1,
    *,
    crowding: float = 1.5,
    crowded_density: float = 1000.0,
    preference: Preference | None = None,
    diffusion: float = 2500.0,
    grid: pd.DataFrame | None = None,
    initial_numbers: float = 1e7,
    growth_mean: float = 0.07,
    growth_sd: float = 0.05,
    growth_rho: float = 0.5,
    burn_in: int = 25,
    years: int = 45,
    tows: int = 100,
    area_swept: float = 0.01,
    seed: int = 0,
    device: str | torch.device = "auto",
) -> Population:
    """A growing population that moves towards the habitat it prefers, and a yearly trawl survey of it.

    A replicate's growth, temperatures and tow positions depend only on `seed` and its number, so scenarios are paired.

    Args:
        crowding: the strength of density-dependent movement; 0 for none.
        crowded_density: the animals per km² at which crowding begins to tell.
        preference: a function of tensors of depth (m) and temperature (°C), cell by cell; by default the shelf's.
        diffusion: D, in km² a month.
        grid: square cells with `x`, `y` (km) and `depth`; by default a simulated shelf of 10 × 10 cells of 100 km.
        growth_mean, growth_sd, growth_rho: the yearly growth rate is a stationary AR1 series.
        tows, area_swept: the tows of each year, placed at random, and the km² that each sweeps.
    """
    replicates, years = whole_number(replicates, "replicates", 1), whole_number(years, "years", 1)
    burn_in, tows = whole_number(burn_in, "burn_in", 0), whole_number(tows, "tows", 1)
    _require("a positive number", 0, math.inf, crowded_density=crowded_density, initial_numbers=initial_numbers)
    _require("a positive number", 0, math.inf, diffusion=diffusion, area_swept=area_swept)
    _require("zero or more", -math.ulp(0), math.inf, growth_sd=growth_sd)
    _require("a finite number", -math.inf, math.inf, crowding=crowding, growth_mean=growth_mean)
    _require("between -1 and 1", -1, 1, growth_rho=growth_rho)
    shelf, device = Shelf.of(shelf_cells() if grid is None else grid), resolve_device(device)
    size = len(shelf.cells)
    needed = 8 * replicates * size * (12 * size + 4 * years)
    require_memory(needed, f"Moving {replicates:,} replicates among {size:,} cells", "Take fewer of either.", device)

    streams = np.random.SeedSequence(whole_number(seed, "seed", 0)).spawn(replicates)
    rngs = [np.random.default_rng(stream) for stream in streams]
    growth = growth_mean + growth_sd * np.array([_ar1(growth_rho, burn_in + years, rng) for rng in rngs])
    anomalies = np.array([_ar1(0.5, burn_in + years, rng) for rng in rngs])

    depth, warmth, monthly, base_rates = (
        torch.tensor(values, dtype=torch.float64, device=device)
        for values in (shelf.depth, anomalies, np.exp(growth / 12), shelf.adjacency * diffusion / shelf.side**2)
    )

    def habitat(year: int, month: int) -> Tensor:
        temperature = shelf_temperature(depth, month, warmth[:, year, None])
        return (preference or shelf_preference)(depth.expand_as(temperature), temperature)

    numbers, surveyed, crowded = initial_numbers * torch.softmax(habitat(0, 0), dim=1), [], []
    for year in range(burn_in + years):
        for month in range(12):
            of_density = -crowding * torch.log1p(numbers / (shelf.side**2 * crowded_density))
            if month == SURVEY_MONTH and year >= burn_in:
                surveyed.append(numbers)
                crowded.append(of_density)
            rates = movement_rates(base_rates, habitat(year, month) + of_density)
            numbers = monthly[:, year, None] * moved(rates, numbers)

    at_survey, crowding_then = (torch.stack(values, dim=1).cpu().numpy() for values in (surveyed, crowded))
    surveys = [_survey(shelf, own, tows, area_swept, rng) for own, rng in zip(at_survey, rngs, strict=True)]
    return Population(shelf.cells, at_survey, crowding_then, growth, surveys)


def movement_rates(base_rates: Tensor, preference: Tensor) -> Tensor:
    """G, shape (..., cells, cells), from the rates between neighbours without any preference, and h (..., cells)."""
    gains = torch.where(base_rates > 0, preference[..., :, None] - preference[..., None, :], 0.0)
    rates = base_rates * torch.exp(gains / 2)
    return rates - torch.diag_embed(rates.sum(dim=-2))


def moved(rates: Tensor, numbers: Tensor) -> Tensor:
    """expm(G) n, as a Poisson mixture of the powers of I + G / q, with q the fastest rate of leaving a cell.

    No term is negative, and each takes a product with a vector alone. Fast movement would need too many terms.
    """
    leaving = -rates.diagonal(dim1=-2, dim2=-1)
    fastest = float(leaving.max())
    if not fastest < _FASTEST:
        raise NumericalError(
            "The numbers or their rates of movement overflowed. Use a slower growth, or a finite preference that "
            "differs less between neighbouring cells."
        )
    if not 0 < fastest < 30:
        return (torch.linalg.matrix_exp(rates).clamp_min(0) @ numbers[..., None])[..., 0]
    jump = (rates / fastest + torch.diag_embed(torch.ones_like(leaving))).mT
    power, weight, count = numbers[..., None, :], math.exp(-fastest), 0
    total = weight * power
    while count < fastest or weight > 1e-17:
        count += 1
        power, weight = power @ jump, weight * fastest / count
        total.add_(power, alpha=weight)
    return total[..., 0, :]


def _require(kind: str, lower: float, upper: float, **values: float) -> None:
    for name, value in values.items():
        if not lower < value < upper:
            raise InputError(f"`{name}` must be {kind}, not {value!r}.")


def _ar1(rho: float, length: int, rng: np.random.Generator) -> np.ndarray:
    series = rng.normal(size=length)
    for t in range(1, length):
        series[t] = rho * series[t - 1] + math.sqrt(1 - rho**2) * series[t]
    return series


def _survey(shelf: Shelf, numbers: np.ndarray, tows: int, area_swept: float, rng: np.random.Generator) -> pd.DataFrame:
    """A Poisson number of exponential weights, which is a Tweedie catch with power 1.5."""
    year = np.repeat(np.arange(len(numbers)), tows)
    cell = rng.integers(len(shelf.cells), size=len(year))
    x, y = shelf.cells[["x", "y"]].to_numpy()[cell].T + shelf.side * rng.uniform(-0.5, 0.5, (2, len(year)))
    expected = area_swept * numbers[year, cell] / shelf.side**2
    if not expected.max() < 1e15:
        raise NumericalError("The population grew too large to sample. Use a slower growth or fewer years.")
    columns = {"year": year + 1, "x": x, "y": y, "depth": shelf.depth[cell], "area_swept": area_swept}
    return pd.DataFrame(columns | {"biomass": rng.gamma(rng.poisson(expected), MEAN_WEIGHT)})
