"""Can simulated counts tell diffusive from separable dynamics (Thorson 2025, Eq. 7), and recover the three paths?

    python scripts/studies/diffusion_recovery.py --replicates 20 --store STORE

Each survey counts every cell of a 10 by 10 grid in each of 12 years, with Poisson errors. It is simulated by dense
algebra, and fitted with the path across space and time free, at zero (diffusive) and at -space × time (separable).
"""

import time
import warnings

import numpy as np
import pandas as pd
from running import command_line, finish, run

import spatiotorch as st
from spatiotorch.models.graphical.recipe import Graphical

SIDE, YEARS, SPACE, TIME, SD, LOG_MEAN = 10, 12, 1.5, 0.8, 1.0, 2.0
SCENARIOS = {"diffusive": 0.0, "separable": -SPACE * TIME}
BOTH = {"cell": "diffusion", "year": "lag"}
MODELS = {
    "free": {"spacetime": BOTH},
    "diffusive": {},
    "separable": {"spacetime": BOTH | {"parameter": ["space", "time"], "scale": -1}},
}


def survey(spacetime, rng):
    x, y = np.divmod(np.arange(SIDE**2), SIDE)
    adjacent = np.abs(x[:, None] - x) + np.abs(y[:, None] - y) == 1
    identity = np.eye(SIDE**2)
    diffusion = adjacent / adjacent.sum(axis=1, keepdims=True) - identity
    field, years = np.zeros(SIDE**2), []
    for year in range(YEARS):
        carried = (TIME * identity + spacetime * diffusion) @ field
        field = np.linalg.solve(identity - SPACE * diffusion, carried + rng.normal(0, SD, SIDE**2))
        years.append(pd.DataFrame({"year": year, "x": x, "y": y, "count": rng.poisson(np.exp(LOG_MEAN + field))}))
    return pd.concat(years, ignore_index=True)


def fitted(table, more, **options):
    paths = {"space": {"cell": "diffusion"}, "time": {"year": "lag"}} | more
    axes = {"year": "ordered", "cell": {"grid": ["x", "y"]}}
    recipe = Graphical(formula="count ~ 1", family="poisson", axes=axes, paths=paths)
    # A failed check is counted in the table, and its replicate is kept.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.ConvergenceWarning)
        return st.fit(recipe.build(table), table, progress=False, **options)


def replicate(spacetime, seed):
    began, table = time.process_time(), survey(spacetime, np.random.default_rng(seed))
    fits = {name: fitted(table, more, standard_errors=name == "free") for name, more in MODELS.items()}
    paths = fits["free"].parameters.filter(like="path[", axis=0)
    return {
        **{name: paths[name].tolist() for name in ("estimate", "lower", "upper")},
        "gain": fits["separable"].aic - fits["diffusive"].aic,
        "failed": sum(not fit.converged for fit in fits.values()),
        "cpu_seconds": time.process_time() - began,
    }


def report(scenario, results):
    truth = np.array([SPACE, TIME, SCENARIOS[scenario]])
    estimate, lower, upper = (np.array([r[key] for r in results]) for key in ("estimate", "lower", "upper"))
    covered, gain = ((lower <= truth) & (truth <= upper)).sum(axis=0), np.array([r["gain"] for r in results])
    summary = {"truth": truth, "mean": estimate.mean(axis=0), "sd": estimate.std(axis=0, ddof=1), "covered": covered}
    print(f"\n{scenario}: {len(results)} surveys, {sum(r['failed'] for r in results)} fits failed a check")
    print(pd.DataFrame(summary, index=["space", "time", "spacetime"]).round(3))
    print(f"AIC prefers diffusive to separable in {(gain > 0).sum()}, by {gain.min():.1f} to {gain.max():.1f}")
    print(f"{sum(r['cpu_seconds'] for r in results):.0f} CPU seconds")


def main():
    parser = command_line(__doc__)
    parser.add_argument("--replicates", type=int, default=20, help="for each kind of dynamics")
    options = parser.parse_args()
    tasks = {f"{name} {i}": spacetime for i in range(options.replicates) for name, spacetime in SCENARIOS.items()}
    done, errors = run(replicate, tasks, options)
    for scenario in SCENARIOS:
        if results := [value for name, value in done.items() if name.startswith(scenario)]:
            report(scenario, results)
    finish(errors)


if __name__ == "__main__":
    main()
