"""A small simulated survey, and models of it, that fit in a fraction of a second."""

import numpy as np
import pandas as pd

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.tables.display import common_note
from tests.domains.lattice import lattice


def small_mesh():
    return lattice(5, 4)


def small_survey(seed=0, rows=240, years=(2001, 2002, 2004)):
    """`count`, `catch`, `present` and `size` all follow one smooth surface that changes from year to year."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 4, rows), rng.uniform(0, 3, rows)
    year = np.resize(years, rows)
    depth, effort = rng.normal(size=rows), rng.uniform(0.5, 1.5, rows)
    phase = dict(zip(years, rng.uniform(0, 6, len(years)), strict=True))
    shift = np.array([phase[value] for value in year])
    eta = 0.8 + 0.4 * depth + 0.9 * np.sin(1.5 * x) * np.cos(y) + 0.6 * np.sin(1.3 * x + 1.6 * y + shift)
    count = rng.poisson(effort * np.exp(eta))
    return pd.DataFrame(
        {
            "year": year,
            "x": x,
            "y": y,
            "depth": depth,
            "effort": effort,
            "vessel": rng.choice(["Anne", "Björk", "Cleo", "Dora"], rows),
            "count": count,
            "catch": rng.gamma(2 * count, 0.5),
            "present": (count > 1).astype(float),
            "size": eta + rng.normal(0, 0.3, rows),
        }
    )


def small_grid():
    x, y = np.meshgrid(np.arange(0.25, 4, 0.5), np.arange(0.25, 3, 0.5))
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "depth": np.cos(x.ravel()), "area": 0.2 + 0.02 * y.ravel()})


def small_model(likelihood=None, response="count", formula="1 + depth", series=None, **options):
    matern = nn.Matern(small_mesh())
    terms = {
        "fixed": nn.Fixed(formula),
        "offset": nn.Offset("log(effort)"),
        "spatial": nn.Field(matern),
        "spatiotemporal": nn.Field(nn.Kronecker(series or nn.IID("year"), matern)),
    }
    return nn.LatentModel(response, likelihood or nn.Poisson(), terms, **options)


def quiet_fit(model, table, **options):
    return st.fit(model, table, progress=False, device="cpu", **options)


def own_notes(table):
    """Each row's note, less what all rows say: the small mesh is coarse, and many tests give no area."""
    return list(common_note(table)[0]["note"])
