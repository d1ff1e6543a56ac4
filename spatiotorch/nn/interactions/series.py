"""The observations as a full table of Gaussian values, times × species by sites, from which to look for starts.

Each cell holds the mode's log density moved by one Newton step of its own rows' likelihood. Its noise variance is taken
to be a product, row_noise[time, species] × site_noise[site], which is what makes `Approximation` cheap.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spatiotorch.nn.terms.multistart import WorkingResponse

MAX_SITES = 60
MAX_VALUES = 600  # times × species; a longer series is cut short, as the work grows with the cube of this
MIN_STEPS = 15
MAX_EMPTY = 0.1  # the share of cells without a sample above which sites are pooled further


@dataclass(frozen=True)
class PooledSeries:
    """
    Attributes:
        cells: for each row of `values`, its step × the number of species + its species, rising.
        values, smooth: shape (cells, sites): the noisy log densities, and those at the mode.
        sites: shape (sites, vertices): each site as a weighted mean of vertices.
    """

    cells: np.ndarray
    values: np.ndarray
    smooth: np.ndarray
    row_noise: np.ndarray
    site_noise: np.ndarray
    sites: np.ndarray


def pooled_series(
    steps: np.ndarray, species: np.ndarray, space: sp.csr_matrix, places: np.ndarray, rows: WorkingResponse, size: int
) -> PooledSeries | None:
    """From each row's step, species and projection, and the vertices' `places`. None if they say too little."""
    kept = (steps < max(MIN_STEPS, MAX_VALUES // size)) & np.isfinite(rows.gradient + rows.curvature)
    if len(np.unique(steps[kept])) < 3 or len(np.unique(species[kept])) < size:
        return None
    cells, row = np.unique((steps * size + species)[kept], return_inverse=True)
    space = space[kept]
    site = _pooled(row, space, places)
    shape = (len(cells), site.max() + 1)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(row * shape[1] + site, values[kept], shape[0] * shape[1]).reshape(shape)

    counts, weights = total(np.ones(len(kept))), total(rows.curvature).clip(min=0)
    if not (weights.sum(axis=0).all() and weights.sum(axis=1).any()):
        return None
    smooth = _filled(total(rows.value), counts, cells % size)
    row_weight = weights.mean(axis=1).clip(min=1e-6 * weights.mean())
    expected = np.outer(row_weight, (weights / row_weight[:, None]).mean(axis=0))
    # A cell that says far less than the product claims stays near the mode, rather than become an outlier.
    used = np.maximum(weights, expected / 2)
    noise = np.where(counts > 0, 1 / used, 1 / expected)
    row_noise = noise.mean(axis=1)
    members = sp.csr_matrix((1 / np.bincount(site)[site], (site, np.arange(len(site)))))
    values = smooth - total(rows.gradient) / used
    return PooledSeries(
        cells, values, smooth, row_noise, (noise / row_noise[:, None]).mean(axis=0), (members @ space).toarray()
    )


def _pooled(row: np.ndarray, space: sp.csr_matrix, places: np.ndarray) -> np.ndarray:
    """Each row's site: its nearest vertex, or a group of neighbouring vertices if those are many or thinly sampled."""
    vertex = np.asarray(space.argmax(axis=1)).ravel()
    used, samples = np.unique(vertex, return_counts=True)
    # Each new centre is far from the earlier ones, and well sampled.
    distances = [np.linalg.norm(places[used] - places[used[samples.argmax()]], axis=1)]
    while len(distances) < min(MAX_SITES, len(used)):
        centre = used[(np.min(distances, axis=0) * np.sqrt(samples)).argmax()]
        distances.append(np.linalg.norm(places[used] - places[centre], axis=1))
    count = len(distances)
    while True:
        site = np.argmin(distances[:count], axis=0)[np.searchsorted(used, vertex)]
        if count <= 5 or len(np.unique(row * count + site)) >= (1 - MAX_EMPTY) * (row.max() + 1) * count:
            return site
        count = int(0.8 * count)


def _filled(sums: np.ndarray, counts: np.ndarray, species: np.ndarray) -> np.ndarray:
    """Means, and in an empty cell the mean of its time plus the usual difference of its site."""
    seen = counts > 0
    means = sums / counts.clip(min=1)
    level = (means.sum(axis=1) / seen.sum(axis=1))[:, None]
    for code in np.unique(species):
        own = species == code
        usual = ((means - level) * seen)[own].sum(axis=0) / seen[own].sum(axis=0).clip(min=1)
        means[own] = np.where(seen[own], means[own], level[own] + usual)
    return means
