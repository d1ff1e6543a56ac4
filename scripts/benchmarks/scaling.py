"""How time and memory grow with the observations, the years and the mesh, on simulated Tweedie surveys.

    scripts/benchmark scaling            one evaluation with its gradient, at one size and at ten times that size
    scripts/benchmark scaling --fits     whole fits of a million observations and of 200,000 latent values

Each measurement has a fresh process of its own.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
import torch
from _surfaces import lattice_mesh, waves

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.linalg import warm_up
from spatiotorch.training.fitting import resolve_device


class Size(NamedTuple):
    observations: int
    years: int
    vertices: int

    def __str__(self):
        return f"{self.observations:,} rows, {self.years} years, {self.vertices:,} vertices"


# What grows, the two sizes, and the most that time and memory may grow.
GROWTH = [
    ("observations", Size(100_000, 10, 400), Size(1_000_000, 10, 400), 12, 12),
    ("years", Size(20_000, 10, 400), Size(200_000, 100, 400), 12, 12),
    ("vertices", Size(20_000, 5, 1_000), Size(20_000, 5, 10_000), 40, None),
]
FITS = [Size(1_000_000, 10, 400), Size(150_000, 3, 50_000)]
FIT_GB = 12


def survey(size):
    """Hauls on the unit square over smooth random surfaces, and a model with a spatial field and one for each year."""
    rng = np.random.default_rng(0)
    matern = nn.Matern(lattice_mesh(size.vertices, rng))
    points, year = rng.uniform(size=(size.observations, 2)), rng.integers(size.years, size=size.observations)
    depth = rng.normal(size=size.observations)
    eta = 1 + 0.5 * depth + 0.8 * waves(points, 0 * year, rng) + 0.5 * waves(points, year, rng)
    root = np.exp(eta / 2)
    catch = rng.gamma(rng.poisson(root), root)
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "year": year, "depth": depth, "catch": catch})
    terms = {
        "fixed": nn.Fixed("1 + depth"),
        "spatial": nn.Field(matern),
        "spatiotemporal": nn.Field(nn.Kronecker(nn.IID("year"), matern)),
    }
    return nn.LatentModel("catch", nn.Tweedie(), terms), table


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def evaluation(size, threads, device):
    """The median seconds of an evaluation after a small step, and the bytes that the model adds to the process."""
    torch.set_num_threads(threads)
    warm_up()
    model, table = survey(size)
    before = psutil.Process().memory_info().rss
    laplace = st.Laplace(model, table).to(resolve_device(device))
    laplace().backward()
    seconds = []
    for _ in range(5):
        with torch.no_grad():
            for parameter in laplace.parameters():
                parameter += 0.002
        began = time.perf_counter()
        laplace().backward()
        float(next(laplace.parameters()).grad.sum())
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), peak_bytes() - before


def whole_fit(size, threads, device):
    torch.set_num_threads(threads)
    fit = st.fit(*survey(size), device=device, progress=False)
    latent = sum(len(values) for values in fit.posterior.latent.values())
    return latent, fit.converged, fit.record.factorizations, fit.record.seconds["fit"], peak_bytes()


def apart(function, *arguments):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fits", action="store_true")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    where, met = (options.threads, options.device), True
    if options.fits:
        print("| Survey | Latent values | Converged | Factorizations | Seconds | Peak GB |\n" + "| --- " * 6 + "|")
        for size in FITS:
            latent, converged, factorizations, seconds, peak = apart(whole_fit, size, *where)
            print(
                f"| {size} | {latent:,} | {converged} | {factorizations} | {seconds:.0f} | {peak / 1e9:.2f} |",
                flush=True,
            )
            met &= converged and peak < FIT_GB * 1e9
    else:
        print("| Ten times the | From | Seconds | Ratio | MB | Ratio |\n" + "| --- " * 6 + "|")
        for name, small, large, most_time, most_memory in GROWTH:
            (t0, m0), (t1, m1) = (apart(evaluation, size, *where) for size in (small, large))
            times, sizes = f"{t0:.2f} to {t1:.2f} | {t1 / t0:.1f}", f"{m0 / 1e6:.0f} to {m1 / 1e6:.0f} | {m1 / m0:.1f}"
            print(f"| {name} | {small} | {times} | {sizes} |", flush=True)
            met &= t1 / t0 <= most_time and (most_memory is None or m1 / m0 <= most_memory)
    print("All targets are met." if met else "A target is missed.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
