"""What the density-dependent response costs beside the plain model, on the eastern Bering Sea survey.

    scripts/benchmark density_dependence [SPECIES ...] [--methods temporal_effect two_stage]

Times are CPU seconds on one thread, from the table in memory to the standard errors, with any first stage. The target
is that `temporal_effect` takes at most 4 times as long as the plain model; the exit code is 1 if it is missed.
"""

import argparse
import time
from pathlib import Path

import torch

import spatiotorch as st
from spatiotorch.config.config import Config
from spatiotorch.config.files import Files
from spatiotorch.linalg import warm_up

TARGET = 4.0


def timed(folder, species, method):
    model = {
        "type": "distribution",
        "formula": f"{species}_kg_km2 ~ 0 + C(year)",
        "family": "tweedie",
        "time": "year",
        "mesh": {"vertices": "knots100_vertices.csv", "triangles": "knots100_triangles.csv"},
        "spatiotemporal": "iid",
        "density_dependence": method,
    }
    content = {"data": {"path": "hauls.csv.gz"}, "model": model, "grid": {"path": "grid.csv", "area": "area_km2"}}
    config = Config(content, Files(folder))
    began = time.process_time()
    fit: st.Fit = config.fit(progress=False, device="cpu")
    return time.process_time() - began, fit


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("species", nargs="*", default=["arrowtooth_flounder"])
    parser.add_argument("--methods", nargs="+", default=["temporal_effect"])
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[3] / "shared/data/bering_sea")
    given = parser.parse_args()
    torch.set_num_threads(1)
    warm_up()
    print("| Species | Model | CPU s | Over plain | Factorizations | Converged |", "|" + " --- |" * 6, sep="\n")
    missed = False
    for species in given.species:
        for method in (None, *given.methods):
            seconds, fit = timed(given.data, species, method)
            if method is None:
                plain = seconds
            missed |= not fit.converged or (method == "temporal_effect" and seconds > TARGET * plain)
            figures = f"{seconds:.1f} | {seconds / plain:.2f} | {fit.record.factorizations} | {fit.converged}"
            print(f"| {species} | {method or 'plain'} | {figures} |", flush=True)
    raise SystemExit(int(missed))
