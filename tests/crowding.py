"""A small simulated survey of a growing population that spreads, and models of it."""

import functools

import numpy as np
import pandas as pd

from spatiotorch import nn
from spatiotorch.models.density_dependence.recipe import with_response
from tests.domains.lattice import lattice
from tests.surveys import quiet_fit

YEARS = np.array([2001, 2002, 2003, 2005, 2006])


def true_response(x):
    return 0.5 * np.cos(np.pi * x / 2)


def growing_survey(rows=400, seed=0):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 2, (2, rows))
    step = np.arange(rows) % len(YEARS)
    level, depth, effort = np.array([-1.0, -0.3, 0.6, -0.2, 0.9])[step], rng.normal(size=rows), rng.uniform(1, 2, rows)
    fields = 0.7 * np.sin(2 * x - 2) * (1 + np.cos(3 * y)) + 0.4 * np.sin(2 * x + 2.5 * y + 2 * step)
    count = rng.poisson(effort * np.exp(0.8 + level * (1 + true_response(x)) + fields + 0.3 * depth))
    table = pd.DataFrame({"year": YEARS[step], "x": x, "y": y, "depth": depth, "effort": effort, "count": count})
    return table.assign(catch=rng.gamma(2 * count, 0.5), season=[f"s{9 - i}" for i in step])


def growing_grid():
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(0.25, 2, 0.5), np.arange(0.25, 2, 0.5)))
    return pd.DataFrame({"x": x, "y": y, "depth": np.cos(3 * x), "area": 0.2 + 0.05 * y})


def plain_terms(formula="0 + C(year) + depth", series=None, **more):
    matern = nn.Matern(lattice(3, 3))
    fields = {"spatial": nn.Field(matern), "spatiotemporal": nn.Field(nn.Kronecker(series or nn.IID("year"), matern))}
    return {"fixed": nn.Fixed(formula), "offset": nn.Offset("log(effort)"), **fields, **more}


def plain_model(*arguments, **more):
    return nn.LatentModel("count", nn.Poisson(), plain_terms(*arguments, **more))


@functools.cache
def growing_fit(method, **options):
    table = growing_survey()
    model = with_response(plain_model(), table, method, grid=growing_grid(), area="area", progress=False, **options)
    return quiet_fit(model, table)
