"""A simulated coastal survey of the shape of that in Vanhatalo, Hartmann and Veneranta (2020).

Each covariate's responses and the spatial effect are coregionalised Gaussian processes. They are drawn as sums of
random cosines, so that the time grows only in proportion to the sites.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from spatiotorch.analysis.arguments import whole_number
from spatiotorch.errors import InputError

FISH = ("whitefish", "vendace", "three_spined", "nine_spined")
PLANTS = ("diatoms", "filaments", "reeds")
COVARIATES = ("openness", "distance_to_deep", "sand", "ice", "chlorophyll", "river", "salinity")

_COSINES = 400
_REGIONS = 5
_REGION_KM = 20.0
_BOTTOMS = ("boulders", "gravel", "mud", "rock", "sand", "stones")


def simulate_coast(sites: int = 160, *, plant_share: float = 70 / 160, seed: int = 0) -> pd.DataFrame:
    """A wide table of 7 species and 8 covariates, at sites in five `region`s of a coast, with `x` and `y` in km.

    The four fish are negative binomial counts in `volume`. The three plants are binomial counts out of `points`, and
    are empty except at `plant_share` of the sites. Each `link_<species>` is the true predictor, without effort.
    """
    sites = whole_number(sites, "sites", 2 * _REGIONS)
    if not 0 < plant_share <= 1:
        raise InputError(f"`plant_share` must be above 0 and at most 1, not {plant_share}.")
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    species = len(FISH) + len(PLANTS)
    region = np.arange(sites) % _REGIONS
    places = rng.uniform(0, _REGION_KM, (sites, 2)) + np.outer(region, [0, _REGION_KM])
    table = pd.DataFrame({"region": region + 1, "x": places[:, 0], "y": places[:, 1]})
    # Species come in guilds that respond alike, as the paper's coregonids, sticklebacks and plants do.
    guilds = np.array([0, 0, 1, 1, 2, 2, 2])
    link = np.tile([1.0, 0.5, 1.0, 0.5, -0.5, 0.5, -1.0], (sites, 1))

    def add(components: np.ndarray, sd: float) -> None:
        directions = rng.normal(size=(3, 3))[guilds] + 0.3 * rng.normal(size=(species, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        link[:] += sd * components @ np.linalg.cholesky(0.9 * directions @ directions.T + 0.1 * np.eye(species)).T

    for position, name in enumerate(COVARIATES):
        gradient = 0.5 * (position % 2) * (region - 2) / np.sqrt(2)
        table[name] = values = gradient + rng.uniform(-1.5, 1.5, sites)
        scales = rng.uniform(0.7, 1.5, species)
        add(np.column_stack([_draw(values[:, None] / scale, rng, None) for scale in scales]), 0.5)
    bottom = rng.integers(len(_BOTTOMS), size=sites)
    table["bottom"] = np.array(_BOTTOMS)[bottom]
    add(rng.normal(size=(len(_BOTTOMS), species))[bottom], 0.3)
    add(np.column_stack([_draw(places / scale, rng, 3) for scale in rng.uniform(4, 8, species)]), 0.8)

    table["volume"] = volume = rng.uniform(2, 10, sites).round(1)
    table["points"] = points = 16 * rng.integers(5, 14, sites)
    photographed = rng.permutation(sites) < round(plant_share * sites)
    for name, predictor in zip(FISH, link.T[: len(FISH)], strict=True):
        table[name] = rng.poisson(volume * np.exp(predictor) * rng.gamma(3, 1 / 3, sites))
    for name, predictor in zip(PLANTS, link.T[len(FISH) :], strict=True):
        table[name] = pd.Series(rng.binomial(points, expit(predictor)), dtype="Int64").where(photographed)
    return table.assign(**{f"link_{name}": values for name, values in zip(FISH + PLANTS, link.T, strict=True)})


def _draw(inputs: np.ndarray, rng: np.random.Generator, df: int | None) -> np.ndarray:
    """A process with a length-scale of 1: rbf, or Matérn with smoothness df / 2, whose spectrum is Student's t."""
    frequencies = rng.normal(size=(inputs.shape[1], _COSINES))
    if df is not None:
        frequencies /= np.sqrt(rng.chisquare(df, _COSINES) / df)
    waves = np.cos(inputs @ frequencies + rng.uniform(0, 2 * np.pi, _COSINES))
    return waves @ rng.normal(size=_COSINES) * np.sqrt(2 / _COSINES)
