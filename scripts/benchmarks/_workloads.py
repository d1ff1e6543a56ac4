"""One measurement, printed as JSON. It runs on this checkout and on an older one, so it uses only released names."""

import gc
import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from _surfaces import lattice_mesh, waves

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.linalg import warm_up

SITES = 1000


def timed(fit):
    seconds, factorizations = fit.record.seconds["fit"], fit.record.factorizations
    return {"seconds": seconds, "factorizations": factorizations, "nll": fit.nll, "converged": fit.converged}


def reference_fit(config):
    return timed(st.read_config(config).fit(progress=False, device="cpu"))


def many_species(count):
    """Simulated counts at 1,000 sites, with two spatial factors, and an intercept and three slopes for each species."""
    count, rng = int(count), np.random.default_rng(0)
    mesh, points, covariates = lattice_mesh(300, rng), rng.uniform(size=(SITES, 2)), rng.normal(size=(SITES, 3))
    factors = np.stack([waves(points, np.zeros(SITES, dtype=int), rng) for _ in range(2)], axis=1)
    eta = rng.normal(0.5, 0.5, count) + covariates @ rng.normal(0, 0.3, (3, count))
    eta += factors @ rng.normal(0, 0.5, (2, count))
    table = pd.DataFrame(np.tile(np.hstack([points, covariates]), (count, 1)), columns=["x", "y", "a", "b", "c"])
    table["species"] = np.repeat([f"species {k:03}" for k in range(count)], SITES)
    table["count"] = rng.poisson(np.exp(eta.T.ravel()))
    terms = {
        "fixed": nn.Fixed("0 + C(species) + C(species):(a + b + c)"),
        "space": nn.CoregionalisedField(nn.Matern(mesh), species="species", factors=2),
    }
    return timed(st.fit(nn.LatentModel("count", nn.Poisson(), terms), table, progress=False, device="cpu"))


def linked_years(vertices, steps="2"):
    """The fastest evaluation, with its gradient, of a spatial field and 30 AR(1) years, each after a small step."""
    rng, rows = np.random.default_rng(0), 15_000
    matern = nn.Matern(lattice_mesh(int(vertices), rng))
    points, year = rng.uniform(size=(rows, 2)), rng.integers(30, size=rows)
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "year": year})
    table["weight"] = waves(points, year, rng) + rng.normal(size=rows)
    terms = {
        "fixed": nn.Fixed("1"),
        "spatial": nn.Field(matern),
        "spatiotemporal": nn.Field(nn.Kronecker(nn.AR1("year"), matern)),
    }
    laplace, seconds = st.Laplace(nn.LatentModel("weight", nn.Gaussian(), terms), table), []
    for _ in range(int(steps)):
        began = time.perf_counter()
        laplace().backward()
        seconds.append(time.perf_counter() - began)
        with torch.no_grad():
            for parameter in laplace.parameters():
                parameter += 0.002
    return {"seconds": min(seconds), "nll": float(laplace.nll), "converged": True}


if __name__ == "__main__":
    warnings.simplefilter("ignore", st.SpatiotorchWarning)
    warm_up()
    gc.collect()
    Path(sys.argv[1]).write_text(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
