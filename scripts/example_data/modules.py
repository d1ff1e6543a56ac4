"""Write the simulated tables of the worked examples in modules/."""

from pathlib import Path

import numpy as np
import pandas as pd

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


if __name__ == "__main__":
    reaches, trout = river(np.random.default_rng(2))
    made = {"plots": plots(np.random.default_rng(1)), "reaches": reaches, "trout": trout}
    for name, table in (made | {"community": community(np.random.default_rng(3))}).items():
        table.round(2).to_csv(DATA / f"{name}.csv", index=False)
