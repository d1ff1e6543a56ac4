"""Write the simulated coastal survey of configs/local_trends.yaml.

Density rises by up to 15% a year in the middle of the coast and falls at its northern end.
"""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).resolve().parents[2] / "configs" / "data"
YEARS = np.arange(2011, 2021)


def shore(y):
    return 160 + 45 * np.sin(y / 130)


def depth(x, y):
    return 40 * np.exp((shore(y) - x) / 45)


def main():
    rng = np.random.default_rng(2021)
    year = np.repeat(YEARS, 110)
    y = rng.uniform(0, 600, len(year))
    x = shore(y) - rng.uniform(0, 110, len(year))
    trend = 0.2 * np.exp(-(((y - 260) / 110) ** 2)) - 0.15 * np.exp(-(((y - 580) / 120) ** 2)) - 0.04
    phase = rng.uniform(0, 2 * np.pi, (2, len(YEARS)))[:, year - YEARS[0]]
    log_density = (
        2.2
        + y / 350
        - np.log(depth(x, y) / 130) ** 2
        + 0.7 * np.sin(y / 45) * np.cos(x / 50)
        + 0.5 * np.sin(y / 60 + phase[0]) * np.sin(x / 45 + phase[1])
        + trend * (year - YEARS.mean())
    )
    # A Poisson number of gamma weights: the Tweedie distribution with power 1.5 and dispersion 3.
    size = 1.5 * np.exp(log_density / 2)
    density = rng.gamma(rng.poisson(np.exp(log_density) / size), size)
    hauls = pd.DataFrame({"year": year, "x": x, "y": y, "depth": depth(x, y), "density": density})

    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(4, 220, 8), np.arange(4, 600, 8)))
    grid = pd.DataFrame({"x": x, "y": y, "depth": depth(x, y), "area": 64})[(x < shore(y)) & (x > shore(y) - 110)]
    hauls.round(2).to_csv(FOLDER / "local_trends_hauls.csv", index=False)
    grid.round(1).to_csv(FOLDER / "local_trends_grid.csv", index=False)


if __name__ == "__main__":
    main()
