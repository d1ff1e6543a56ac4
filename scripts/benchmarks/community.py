"""Time and memory of a simulated community the size of the case study of Thorson, Munch and Swain (2017).

Four species, 100 knots and 42 years, at rank 3 with a full process covariance, and with standard errors unless
`--no-standard-errors` is given. It exits with 1 if the fit does not converge or the process peaks above 4 GB.
"""

import argparse
import resource
import sys
import time

import numpy as np

import spatiotorch as st
from spatiotorch import nn
from spatiotorch.models.community.simulate import simulate_community

LIMIT_GB = 4.0
# Three regulated axes, and a fourth species that is unregulated and holds the others down, like the paper's seals.
INTERACTIONS = np.array([[-0.2, 0.1, 0, -0.06], [0, -0.1, 0, -0.02], [0.15, 0.1, -0.4, -0.2], [0, 0, 0, 0]])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-standard-errors", action="store_true")
    arguments = parser.parse_args()
    productivity = -INTERACTIONS @ np.full(4, 2.5) + [0, 0, 0, 0.02]
    data = simulate_community(
        INTERACTIONS,
        sites=100,
        years=42,
        samples=1,
        productivity_mean=productivity,
        productivity_sd=[0.1, 0.05, 0.15, 0.01],
        initial_offset=2.5 - productivity,
        process_covariance=0.03,
        range=0.4,
    )
    terms = {"dynamics": nn.Dynamics(nn.Matern(data.mesh, projection="nearest"), "year", "species", rank=3)}
    model = nn.LatentModel("count", nn.Poisson(), terms, time="year", species="species")
    began = time.process_time()
    fit = st.fit(model, data.counts, standard_errors=not arguments.no_standard_errors, device="cpu", progress=False)
    seconds = time.process_time() - began
    # Linux counts in kilobytes, macOS in bytes.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    error = np.abs(np.array(fit.model["dynamics"].interactions().tolist()) - INTERACTIONS).max()
    print(f"{len(data.counts):,} observations, {len(fit.posterior.latent['dynamics']):,} latent values")
    print(f"{fit.record.seconds['fit']:.0f} s, {seconds:.0f} CPU s, {fit.record.factorizations} factorizations")
    print(f"Peak memory {peak:.2f} GB of {LIMIT_GB:g}; converged: {fit.converged}; largest error in B {error:.3f}")
    return int(peak > LIMIT_GB or not fit.converged)


if __name__ == "__main__":
    sys.exit(main())
