"""The simulation study of Thorson (2022): does `temporal_effect` find density-dependent movement, and only that?

    python scripts/studies/density_dependent_movement.py --replicates 50 --knots 100 --store STORE --workers 4

Each replicate is one history of growth and temperature, run with and without crowding in the habitat preference and
surveyed by 100 tows in each of 45 years. The model has no covariates. Correlations are over the simulator's 100 cells.
"""

import time
import warnings

import numpy as np
import pandas as pd
from running import command_line, finish, print_markdown, run

import spatiotorch as st
from spatiotorch import nn

SCENARIOS = {"Density-dependent": 1.5, "Density-independent": 0.0}
ROWS = {
    "sd": "Response SD",
    "with_spatial": "Correlation with the spatial field",
    "with_crowding": "Correlation with the mean crowding preference",
    "spread": "True effective area, last year over first",
}


def index_model(knots):
    """The knots are spread evenly over the shelf, as in the paper."""
    domain = np.reshape(np.meshgrid(*[np.linspace(0, 1000, 45)] * 2), (2, -1)).T
    matern = nn.Matern(st.Mesh.from_points(domain, knots=knots))
    fields = {"spatial": nn.Field(matern), "spatiotemporal": nn.Field(nn.Kronecker(nn.IID("year"), matern))}
    terms = {"fixed": nn.Fixed("0 + C(year)"), "offset": nn.Offset("log(area_swept)"), **fields}
    return nn.LatentModel("biomass", nn.Tweedie(), terms)


def replicate(task, _seed):
    """The scenarios of one replicate share its number as their seed, so the task's own seed is not used."""
    began, dd = time.process_time(), st.density_dependence
    population = dd.simulate_movement(crowding=task["crowding"], seed=task["replicate"])
    tows, grid = population.surveys[0], population.grid
    model = dd.with_response(index_model(task["knots"]), tows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.ConvergenceWarning)
        fit = st.fit(model, tows, standard_errors=False, progress=False)
    response, crowding = dd.response_field(fit, grid)["estimate"], population.crowding[0].mean(axis=0)
    occupied = population.index["effective_area"].to_numpy()
    return {
        "sd": float(fit.parameters.loc["density_dependence.sd", "estimate"]),
        "with_spatial": dd.response_correlation(fit, grid),
        "with_crowding": float(np.corrcoef(response, crowding)[0, 1]) if crowding.any() else None,
        "spread": float(occupied[-1] / occupied[0]),
        "failed": " ".join(check.name for check in fit.checks if check.status == "failed"),
        "cpu_seconds": time.process_time() - began,
    }


def column(results):
    cells = {}
    for key, label in ROWS.items():
        low, median, high = results[key].astype(float).quantile([0, 0.5, 1])
        cells[f"{label}: median (range)"] = "" if np.isnan(median) else f"{median:.2f} ({low:.2f} to {high:.2f})"
    counts = {
        "SD above 0.1": results["sd"] > 0.1,
        "SD below 0.01": results["sd"] < 0.01,
        "Negative correlation with the spatial field": results["with_spatial"] < 0,
        "Failed a check": results["failed"] != "",
    }
    cells |= {label: f"{chosen.sum()} of {len(results)}" for label, chosen in counts.items()}
    return cells | {"Checks that failed": " ".join(sorted(set(results["failed"])))}


def main():
    parser = command_line(__doc__)
    parser.add_argument("--replicates", type=int, default=50, help="of each scenario; the paper has 50")
    parser.add_argument("--knots", type=int, default=100, help="the paper has 100")
    options = parser.parse_args()
    tasks = {
        f"{scenario} {number}": {"crowding": crowding, "replicate": number, "knots": options.knots}
        for number in range(options.replicates)
        for scenario, crowding in SCENARIOS.items()
    }
    values, errors = run(replicate, tasks, options)
    done = pd.DataFrame([value | {"scenario": name.split()[0]} for name, value in values.items()])
    if len(done):
        table = pd.DataFrame({scenario: column(results) for scenario, results in done.groupby("scenario")})
        print_markdown(["", *table.columns], table.reset_index().to_numpy())
        print(f"{len(done)} fits took {done['cpu_seconds'].sum():.0f} CPU seconds.")
    finish(errors)


if __name__ == "__main__":
    main()
