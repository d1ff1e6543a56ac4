"""Fit the 19 groundfish of Barnett, Ward and Anderson (2021) with and without a local trend, and compare their AIC.

    python scripts/studies/west_coast_trends.py FOLDER --store STORE

FOLDER holds the West Coast Groundfish Bottom Trawl Survey: hauls.csv.gz, with year, x, y, depth_scaled, depth_scaled2
and a column SPECIES_kg_km2 for each species, and the mesh as knots350_vertices.csv and knots350_triangles.csv.
Every fit starts from the defaults. The result is printed as a Markdown table.
"""

import time
from pathlib import Path

from running import command_line, finish, print_markdown, run

import spatiotorch as st
from spatiotorch.linalg import warm_up
from spatiotorch.models.distribution.recipe import Distribution

# AIC without the trend less AIC with it, from the paper's Table S3.
PUBLISHED = {
    "arrowtooth_flounder": 87.10,
    "big_skate": -0.81,
    "bocaccio": 6.25,
    "canary_rockfish": 4.55,
    "darkblotched_rockfish": 6.30,
    "dover_sole": 88.24,
    "english_sole": 45.79,
    "lingcod": 3.43,
    "longnose_skate": 28.43,
    "pacific_halibut": -1.90,
    "pacific_ocean_perch": 0.67,
    "petrale_sole": 25.87,
    "rex_sole": 88.61,
    "sablefish": 20.23,
    "shortspine_thornyhead": 35.38,
    "spiny_dogfish": 38.58,
    "splitnose_rockfish": 1.28,
    "spotted_ratfish": 15.83,
    "widow_rockfish": 5.60,
}
TREND = "year - 2010.5"


def fit_species(task, _seed):
    warm_up()
    hauls = st.read_table(task["hauls"])
    began = time.process_time()
    recipe = Distribution(
        formula=f"{task['species']}_kg_km2 ~ 0 + C(year) + depth_scaled + depth_scaled2",
        family="tweedie",
        time="year",
        mesh={"vertices": str(task["vertices"]), "triangles": str(task["triangles"])},
        spatiotemporal="iid",
        spatially_varying=[TREND] if task["trend"] else [],
        anisotropy=True,
    )
    fit = st.fit(recipe.build(hauls), hauls, reml=True, progress=False)
    return {
        "aic": fit.aic,
        "converged": fit.converged,
        "remarks": [check.message for check in fit.checks if check.status != "ok"],
        "estimates": fit.parameters["estimate"].to_dict(),
        "evaluations": fit.record.evaluations,
        "cpu_seconds": time.process_time() - began,
    }


def report(done):
    rows, favoured = [], 0
    for species, published in PUBLISHED.items():
        name = species.replace("_", " ").capitalize()
        without, full = (done.get(f"{species} {model}") for model in ("no trend", "trend"))
        if without is None or full is None:
            rows.append([name, "", f"{published:.2f}", "", "failed"])
            continue
        delta, sd = without["aic"] - full["aic"], full["estimates"][f"varying({TREND}).sd"]
        favoured += delta > 0
        converged = "both" if without["converged"] and full["converged"] else "NO"
        rows.append([name, f"{delta:.2f}", f"{published:.2f}", f"{sd:.3f}", converged])
    print_markdown(["Species", "ΔAIC", "Table S3", "Trend SD", "Converged"], rows)
    seconds = [value["cpu_seconds"] for value in done.values()]
    print(f"{favoured} of {len(PUBLISHED)} favour the trend.")
    print(f"{len(seconds)} fits took {sum(seconds):.0f} CPU seconds, the slowest {max(seconds, default=0):.0f}.")
    print(*(f"{name}: {text}" for name, value in done.items() for text in value["remarks"]), sep="\n")


def main():
    parser = command_line(__doc__)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    folder = options.folder.resolve()
    files = {name: folder / f"knots350_{name}.csv" for name in ("vertices", "triangles")}
    tasks = {
        f"{species} {model}": {"species": species, "trend": model == "trend", "hauls": folder / "hauls.csv.gz"} | files
        for species in PUBLISHED
        for model in ("no trend", "trend")
    }
    done, errors = run(fit_species, tasks, options)
    report(done)
    finish(errors | {name: "did not converge" for name, value in done.items() if not value["converged"]})


if __name__ == "__main__":
    main()
