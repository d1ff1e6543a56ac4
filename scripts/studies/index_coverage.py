"""How often the 95% interval of the abundance index covers the truth, in simulated trawl surveys.

    python scripts/studies/index_coverage.py [--surveys 200] [--truth same|finer] [--workers N] [--store FOLDER]

Each survey has new hauls and new fields, and is fitted from default starts. With `--truth finer` the true fields lie
on a mesh with a quarter of the spacing, so the fitted model is not quite the true one. The years of a survey share its
fields and estimates, so the Monte Carlo error is taken between surveys, not between years.
"""

import time
import warnings

import numpy as np
import pandas as pd
from running import command_line, finish, run

import spatiotorch as st
from spatiotorch import nn

SIDE, CELL = 200.0, 5.0
YEARS = np.arange(2011, 2019)
HAULS_A_YEAR = 120
CUTOFFS = {"same": 20.0, "finer": 5.0}
TRUTH = {
    "fixed.coefficients": [3.0, 3.2, 3.4, 3.1, 2.7, 2.5, 2.8, 3.0, -0.5, -0.6],
    "range": 60.0,
    "spatial.sd": 1.0,
    "spatiotemporal.sd": 0.7,
    "dispersion": 8.0,
    "power": 1.5,
}


def with_depth(places):
    """Standardised depth: a shelf that falls to the west, with a gully."""
    return places.assign(depth=1.5 - 3 * places["x"] / SIDE + 0.4 * np.sin(places["y"] / 25))


def survey_grid():
    x, y = np.meshgrid(*[np.arange(CELL / 2, SIDE, CELL)] * 2)
    return with_depth(pd.DataFrame({"x": x.ravel(), "y": y.ravel()}))


def survey_model(mesh):
    matern = nn.Matern(mesh)
    terms = {
        "fixed": nn.Fixed("0 + C(year) + depth + I(depth^2)"),
        "spatial": nn.Field(matern),
        "spatiotemporal": nn.Field(nn.Kronecker(nn.IID("year"), matern)),
    }
    return nn.LatentModel("density", nn.Tweedie(), terms)


def one_survey(meshes, seed):
    began = time.process_time()
    true_mesh, fitted_mesh = meshes
    x, y = np.random.default_rng(seed).uniform(0, SIDE, (2, len(YEARS) * HAULS_A_YEAR))
    hauls, grid = with_depth(pd.DataFrame({"year": YEARS.repeat(HAULS_A_YEAR), "x": x, "y": y})), survey_grid()
    truth = st.simulate_responses(survey_model(true_mesh), hauls, parameters=TRUTH, grid=grid, area=CELL**2, seed=seed)
    with warnings.catch_warnings():
        # Counted in the report.
        warnings.simplefilter("ignore", st.ConvergenceWarning)
        fit = st.fit(survey_model(fitted_mesh), truth.table(), progress=False, device="cpu")
    index = st.abundance_index(fit, grid, area=CELL**2).merge(truth.index, on="time")
    return {
        "converged": fit.converged,
        "zeros": float((truth.response == 0).mean()),
        "seconds": time.process_time() - began,
        **{name: index[name].tolist() for name in ("index", "estimate", "bias_corrected", "log_se")},
    }


def coverage(surveys):
    """For each estimator, means over surveys of their means over years, with the standard error between surveys."""
    truth, log_se = (np.array([survey[name] for survey in surveys]) for name in ("index", "log_se"))
    rows = {}
    for name in ("bias_corrected", "estimate"):
        ratio = np.array([survey[name] for survey in surveys]) / truth
        z = np.log(ratio) / log_se
        shares = {"covered": np.abs(z) <= 1.959964, "truth above": z < -1.959964, "truth below": z > 1.959964}
        by_survey = {key: 100 * values.mean(axis=1) for key, values in (shares | {"bias": ratio - 1}).items()}
        rows[name] = {
            f"{key} (%)": f"{values.mean():.1f} ± {values.std(ddof=1) / np.sqrt(len(values)):.1f}"
            for key, values in by_survey.items()
        } | {"sd of log error": f"{np.log(ratio).std():.3f}", "mean log_se": f"{log_se.mean():.3f}"}
    return pd.DataFrame(rows).T


def main():
    parser = command_line(__doc__)
    parser.add_argument("--surveys", type=int, default=200)
    parser.add_argument("--truth", choices=CUTOFFS, default="same", help="the mesh of the true fields")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.surveys < 2:
        parser.error("a Monte Carlo error needs at least 2 surveys")

    sites = survey_grid()[["x", "y"]]
    meshes = [st.Mesh.from_points(sites, cutoff=CUTOFFS[name]) for name in (options.truth, "same")]
    tasks = {f"{options.truth} {i}": meshes for i in range(options.surveys)}
    done, errors = run(one_survey, tasks, options, options.seed)
    finished = list(done.values())
    converged = [survey for survey in finished if survey["converged"]]
    print(f"{len(converged)} of {options.surveys} surveys converged, and the table is of those.")
    if len(converged) < 2:
        finish(errors or {"The study": "a Monte Carlo error needs at least 2 surveys that converged"})
    print(f"True mesh {meshes[0].n_vertices} vertices, fitted mesh {meshes[1].n_vertices}.")
    zeros, seconds = (np.mean([survey[name] for survey in finished]) for name in ("zeros", "seconds"))
    print(f"{zeros:.0%} of hauls are empty. A survey takes {seconds:.1f} CPU seconds.")
    print(coverage(converged).to_string())
    finish(errors)


if __name__ == "__main__":
    main()
