"""Counts of interacting species, by default to the design of Thorson, Munch and Swain (2017).

The fields have the exact Matérn correlation among the sites, so the data share no code or mesh with the fitted model.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay, distance_matrix
from scipy.special import kv

from spatiotorch.analysis.arguments import whole_number
from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError

# The paper's Eq. 12: two pairs of competitors, of rank 2.
TWO_PAIRS = ((-0.4, -0.4, -0.1, -0.05), (-0.4, -0.4, -0.1, -0.05), (-0.1, -0.05, -0.3, -0.3), (-0.1, -0.05, -0.3, -0.3))
# The correlation is 10% at a distance of 0.2, where κ × distance is 3.2143.
PAPER_RANGE = 8**0.5 * 0.2 / 3.2143
RING = 0.85  # the radius of the outer vertices, about the centre of the square
MAX_LOG_DENSITY = 30.0


@dataclass(frozen=True)
class SimulatedCommunity:
    """
    Attributes:
        counts: one row for each sample: `year`, `site`, `x`, `y`, `species`, `count`, and the true `log_density`.
        mesh: a vertex on each site, and eight around them.
        interactions: the true B.
    """

    counts: pd.DataFrame
    mesh: Mesh
    interactions: np.ndarray


def simulate_community(
    interactions: ArrayLike | None = None,
    *,
    sites: int = 25,
    years: int = 40,
    samples: int = 2,
    productivity_mean: ArrayLike = 2.0,
    productivity_sd: ArrayLike = 0.01,
    initial_offset: ArrayLike = 0.0,
    process_covariance: ArrayLike = 0.05,
    range: float | None = None,
    seed: int = 0,
) -> SimulatedCommunity:
    """Poisson counts, `samples` a year of each species at each of `sites` random places in the unit square.

    A value for each species may be one number for all, and `process_covariance` one variance. By default
    `interactions` and `range` are the paper's: two pairs of competitors, and a correlation of 10% at 0.2.
    """
    matrix = np.array(TWO_PAIRS if interactions is None else interactions, dtype=float)
    range = PAPER_RANGE if range is None else range
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        raise InputError(f"The interactions must be a square matrix of finite numbers, but have shape {matrix.shape}.")
    for name, count in (("sites", sites), ("years", years), ("samples", samples)):
        whole_number(count, name, 1)
    if not range > 0:
        raise InputError(f"`range` must be a positive distance, not {range}.")
    size, covariance = len(matrix), np.array(process_covariance, dtype=float)
    try:
        mean, sd, offset = (
            np.broadcast_to(np.array(value, dtype=float), size)[:, None]
            for value in (productivity_mean, productivity_sd, initial_offset)
        )
        covariance = (covariance * np.eye(size) if covariance.ndim == 0 else covariance).reshape(size, size)
        among = np.linalg.cholesky(covariance)
    except ValueError:
        raise InputError(
            f"Give one number or {size} for each mean, offset and sd, and a variance or a positive definite "
            f"{size} by {size} matrix for the process covariance."
        ) from None
    if not np.allclose(covariance, covariance.T, rtol=1e-8, atol=1e-12 * covariance.max()):
        raise InputError("The process covariance must be symmetric. Give both of its triangles.")

    generator = np.random.default_rng(whole_number(seed, "seed", 0))
    places = generator.uniform(size=(sites, 2))
    scaled = np.maximum(8**0.5 / range * distance_matrix(places, places), 1e-12)
    values, axes = np.linalg.eigh(scaled * kv(1, scaled))
    across = (axes * np.sqrt(values.clip(min=0))) @ axes.T
    productivity = mean + sd * (generator.normal(size=(size, sites)) @ across)
    log_density = productivity + among @ generator.normal(size=(years, size, sites)) @ across
    log_density[0] += offset
    for t in np.arange(1, years):  # `range` is an argument here.
        log_density[t] += log_density[t - 1] + matrix @ log_density[t - 1]
        if log_density[t].max() > MAX_LOG_DENSITY:
            raise InputError(f"The densities explode by year {t + 1}. Use stable interactions or less productivity.")

    year, species, site, _ = np.indices((years, size, sites, samples)).reshape(4, -1)
    truth = log_density[year, species, site]
    names = [f"sp{number}" for number in np.arange(1, size + 1)]
    counts = pd.DataFrame({"year": year + 1, "site": site, "x": places[site, 0], "y": places[site, 1]}).assign(
        species=pd.Categorical.from_codes(species, names), count=generator.poisson(np.exp(truth)), log_density=truth
    )
    angles = np.pi * (np.arange(8) + 0.5) / 4
    ring = 0.5 + RING * np.column_stack([np.cos(angles), np.sin(angles)])
    vertices = np.concatenate([places, ring])
    return SimulatedCommunity(counts, Mesh(vertices, Delaunay(vertices).simplices), matrix)
