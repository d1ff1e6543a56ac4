"""Write the simulated tables of the worked examples in modules/."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

DATA = Path(__file__).resolve().parents[2] / "modules" / "data"


def plots(rng, rows=600):
    """Nests are missed altogether in 30% of the plots. Seedlings do best where it is both mild and moist."""
    x, y = rng.uniform(0, 10, (2, rows))
    temperature, moisture = rng.normal(12, 3, rows), rng.uniform(0, 1, rows)
    field = 0.8 * np.sin(x / 1.3) * np.cos(y / 1.6)
    nests = rng.poisson(np.exp(0.1 * temperature + field)) * (rng.uniform(size=rows) > 0.3)
    habitat = 2.5 * moisture * np.exp(-(((temperature - 12) / 4) ** 2))
    columns = {"x": x, "y": y, "temperature": temperature, "moisture": moisture, "true_habitat": habitat}
    return pd.DataFrame(columns | {"nests": nests, "seedlings": rng.poisson(np.exp(0.5 + habitat + field))})


def river(rng, size=150, years=4):
    """Both fields have a range of 8 km by water, with standard deviations of 0.8 and 0.4."""
    downstream = [rng.integers(max(0, reach - 6), reach) for reach in range(1, size)]
    length = rng.uniform(1, 4, size).round(1)
    fields = rng.normal(size=(size, 1 + years))
    for reach, below in enumerate(downstream, start=1):
        rho = np.exp(-length[reach] / 8)
        fields[reach] = rho * fields[below] + np.sqrt(1 - rho**2) * fields[reach]
    names = np.array([f"r{reach}" for reach in range(size)])
    reaches = pd.DataFrame({"reach": names, "downstream": [None, *names[downstream]], "length": length})
    year, reach = np.repeat(np.arange(years), 120), rng.integers(size, size=120 * years)
    mean = np.exp(2 + 0.1 * year + 0.8 * fields[reach, 0] + 0.4 * fields[reach, 1 + year])
    return reaches, pd.DataFrame({"year": 2021 + year, "reach": names[reach], "trout": rng.poisson(mean)})


def community(rng, years=12, tows=45):
    """Two competitors with opposite local trends: cod likes 80 m, and hake 160 m."""
    year = np.repeat(np.arange(years), tows)
    x, y = rng.uniform(0, 10, (2, len(year)))
    depth = rng.uniform(30, 220, len(year))
    waves = np.cos(np.column_stack([x, y]) @ rng.normal(0, 0.35, (2, 40)) + rng.uniform(0, 2 * np.pi, 40)) / 20**0.5
    carried, weights = np.eye(2) - 0.35 * np.ones((2, 2)), rng.normal(0, 0.25, (years, 2, 40))
    for t in range(1, years):
        weights[t] += carried @ weights[t - 1]
    tables = []
    for p, (species, best, sign) in enumerate([("cod", 80, 1), ("hake", 160, -1)]):
        trend = 0.2 * sign * np.sin((y - 5) / 2.5) * (year - year.mean())
        link = 1.2 + (waves * weights[year, p]).sum(axis=1) + trend + 1.5 * np.exp(-(((depth - best) / 50) ** 2))
        columns = {"year": 2011 + year, "x": x, "y": y, "depth": depth.round(), "species": species}
        tables.append(pd.DataFrame(columns | {"count": rng.poisson(np.exp(link))}))
    return pd.concat(tables)


def visits(rng, sites=500):
    """Slopes of 1 for forest on occupancy, and of -0.7 for wind on detection."""
    x, y = rng.uniform(0, 10, (2, sites))
    forest, wind, count = rng.normal(size=sites), rng.normal(size=sites), rng.integers(3, 7, sites)
    occupied = rng.random(sites) < expit(0.3 + forest + 1.5 * np.sin(x / 1.2) * np.cos(y / 1.5))
    detections = occupied * rng.binomial(count, expit(-0.7 * wind))
    return pd.DataFrame({"x": x, "y": y, "forest": forest, "wind": wind, "visits": count, "detections": detections})


def cells(rng, side=7, years=25):
    """A diffusion rate of 0.3, a survival of 0.8, and a preference of 2 tanh((depth - 100) / 30)."""
    x, y = np.indices((side, side)).reshape(2, -1)
    depth = rng.uniform(40, 160, side**2).round()
    preference = 2 * np.tanh((depth - 100) / 30)
    rates = 0.3 * (np.hypot(x - x[:, None], y - y[:, None]) == 1) * np.exp((preference[:, None] - preference) / 2)
    step, state, tables = np.linalg.inv(np.diag(1 + rates.sum(axis=0)) - rates), np.zeros(side**2), []
    for year in range(2000, 2000 + years):
        state = step @ (0.8 * state + rng.normal(size=side**2))
        tables.append(
            pd.DataFrame({"year": year, "x": x, "y": y, "depth": depth, "density": rng.normal(10 + state, 0.3)})
        )
    return pd.concat(tables)


if __name__ == "__main__":
    reaches, trout = river(np.random.default_rng(2))
    made = {"plots": plots(np.random.default_rng(1)), "reaches": reaches, "trout": trout}
    made |= {"visits": visits(np.random.default_rng(4)), "cells": cells(np.random.default_rng(5))}
    for name, table in (made | {"community": community(np.random.default_rng(3))}).items():
        table.round(2).to_csv(DATA / f"{name}.csv", index=False)
