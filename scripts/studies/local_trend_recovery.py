"""The simulation study of Barnett, Ward and Anderson (2021): how well a local trend is recovered as noise grows.

    python scripts/studies/local_trend_recovery.py --replicates 100 --store STORE --workers 4

A survey visits 40 sites, uniform on a square of side 10, in each of 10 years, with Gaussian errors. The true fields are
exact Matérn fields with kappa 1, and 0.1 for the trend (the paper's Table S1). Each survey is fitted by REML with and
without the trend, with one range for all fields as in the paper. The trend "after the fact" is each site's regression
on the year of the predictions of the model without one. The result is printed as a Markdown table.
"""

import time
import warnings

import numpy as np
import pandas as pd
from running import command_line, finish, print_markdown, run
from scipy import special
from scipy.spatial.distance import cdist

import spatiotorch as st
from spatiotorch.models.distribution.recipe import Distribution

SITES, YEARS = 40, np.arange(1, 11)
QUIET = {"observation": 0.01, "spatiotemporal": 0.01, "spatial": 0.01, "trend": 0.25}
# Each is the standard deviations that differ from QUIET.
SCENARIOS = [
    {},
    *({name: sd} for name in ("observation", "spatiotemporal") for sd in (0.25, 0.5, 0.75)),
    {"spatial": 0.5},
    {"trend": 0.01},
    *({"observation": 0.25, "spatiotemporal": 0.25, "trend": sd} for sd in (0.01, 0.0)),
]


def matern_draws(sites, kappa, n, rng):
    scaled = np.maximum(kappa * cdist(sites, sites), 1e-12)
    return rng.multivariate_normal(np.zeros(len(sites)), scaled * special.k1(scaled), n, method="eigh")


def survey(sd, rng):
    """The observations, year by year, and the true trend at the sites."""
    sites = rng.uniform(0, 10, (SITES, 2))
    trend = sd["trend"] * matern_draws(sites, 0.1, 1, rng)[0]
    value = sd["spatial"] * matern_draws(sites, 1, 1, rng) + np.outer(YEARS - YEARS.mean(), trend)
    value += sd["spatiotemporal"] * matern_draws(sites, 1, len(YEARS), rng)
    value += rng.normal(0, sd["observation"], value.shape)
    x, y = np.tile(sites, (len(YEARS), 1)).T
    return pd.DataFrame({"year": np.repeat(YEARS, SITES), "x": x, "y": y, "value": value.ravel()}), trend


def fitted(table, trend):
    recipe = Distribution(
        formula="value ~ 1",
        family="gaussian",
        time="year",
        mesh={"cutoff": 0.5},
        spatiotemporal="iid",
        spatially_varying={"trend": "center(year)"} if trend else [],
    )
    # A failed check is counted in the table, and its replicate is kept.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.ConvergenceWarning)
        return st.fit(recipe.build(table), table, reml=True, progress=False)


def replicate(sd, seed):
    began = time.process_time()
    table, truth = survey(sd, np.random.default_rng(seed))
    full, without = fitted(table, True), fitted(table, False)
    field = st.local_trends.trend_field(full, table.iloc[:SITES])
    afterwards = np.polyfit(YEARS, without.predict()["link"].to_numpy().reshape(len(YEARS), SITES), 1)[0]
    return {
        "truth": truth.tolist(),
        "estimate": field["estimate"].tolist(),
        "afterwards": afterwards.tolist(),
        "covered": float(((field["lower"] <= truth) & (truth <= field["upper"])).mean()),
        "delta_aic": without.aic - full.aic,
        "failed": [check.name for check in full.checks if check.status == "failed"],
        "failed_without": [check.name for check in without.checks if check.status == "failed"],
        "cpu_seconds": time.process_time() - began,
    }


def row(sd, results):
    truth, estimate, afterwards = (np.array([r[key] for r in results]) for key in ("truth", "estimate", "afterwards"))
    cells = [*(f"{value:g}" for value in sd.values()), f"{np.mean(estimate - truth):+.4f}"]
    cells.append(f"{np.std(estimate - truth, ddof=1):.4f}")
    if sd["trend"]:
        cells.append(f"{np.median([np.corrcoef(a, b)[0, 1] for a, b in zip(truth, estimate, strict=True)]):.2f}")
        cells.append(f"{np.mean([r['covered'] for r in results]):.0%}")
        cells += [f"{np.sum(values * truth) / np.sum(truth**2):.2f}" for values in (estimate, afterwards)]
    else:
        cells += [""] * 4
    cells.append(f"{sum(r['delta_aic'] > 0 for r in results)} of {len(results)}")
    return [*cells, str(sum(bool(r["failed"]) for r in results))]


def report(scenarios, done):
    header = [f"{name.capitalize()} SD" for name in QUIET] + ["Bias", "SD of error", "Correlation", "Coverage"]
    header += ["Slope", "Slope after the fact", "AIC picks the trend", "Failed a check"]
    lines = []
    for label, sd in scenarios.items():
        if results := [value for name, value in done.items() if name.rpartition(" ")[0] == label]:
            lines.append(row(sd, results))
    print_markdown(header, lines)
    for key, model in (("failed", "with"), ("failed_without", "without")):
        counts = pd.Series([name for value in done.values() for name in value[key]]).value_counts().to_dict()
        print(f"Checks failed {model} the trend: {counts}")
    print(f"{len(done)} surveys took {sum(value['cpu_seconds'] for value in done.values()):.0f} CPU seconds.")


def main():
    parser = command_line(__doc__)
    parser.add_argument("--replicates", type=int, default=100, help="for each scenario; the paper has 100")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    scenarios = {" ".join(map(str, (QUIET | changes).values())): QUIET | changes for changes in SCENARIOS}
    tasks = {f"{label} {i}": sd for i in range(options.replicates) for label, sd in scenarios.items()}
    done, errors = run(replicate, tasks, options, options.seed)
    report(scenarios, done)
    finish(errors)


if __name__ == "__main__":
    main()
