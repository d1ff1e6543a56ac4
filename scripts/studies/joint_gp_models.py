"""The nine models of Vanhatalo, Hartmann and Veneranta (2020), compared by leave-one-out and by five regions.

Without --larvae the survey is simulated: 7 species, 160 sites, 8 covariates and two families. With it, the file is the
table of whitefish and vendace larvae from the Gulf of Bothnia, whose regions are five bands from south to north.
"""

import time
from pathlib import Path

import pandas as pd
from running import command_line, finish, run

import spatiotorch as st
from spatiotorch.models.joint_gp.recipe import JointGP
from spatiotorch.models.joint_gp.simulate import COVARIATES, FISH, PLANTS, simulate_coast

# The kernel of the responses, whether they are correlated, and whether the spatial effect is; None leaves a part out.
MODELS = {
    1: ("rbf", False, False),
    2: ("rbf", False, True),
    3: ("rbf", True, True),
    4: ("rbf", False, None),
    5: (None, None, False),
    6: ("quadratic", False, False),
    7: ("quadratic", False, True),
    8: ("quadratic", True, True),
    9: ("quadratic", True, None),
}
LARVAE = ["exposure", "distance_to_deep", "distance_to_sand", "winter_ice", "chlorophyll_a", "river_influence"]
LARVAE += ["salinity"]


def survey(larvae):
    """The table, the recipe's settings for the species, the covariates, any factor, and the coordinates in km."""
    if larvae is None:
        species = {
            "responses": [*FISH, *PLANTS],
            "family": dict.fromkeys(FISH, "nbinom2") | dict.fromkeys(PLANTS, "binomial"),
            "effort": dict.fromkeys(FISH, "volume") | dict.fromkeys(PLANTS, "points"),
        }
        return simulate_coast(), species, COVARIATES, "bottom", ["x", "y"]
    table = st.read_table(larvae)
    table["region"] = pd.qcut(table["northing_m"], 5, labels=False) + 1
    species = {"responses": ["whitefish", "vendace"], "family": "nbinom2", "effort": "volume_m3"}
    return table, species, LARVAE, None, ["easting_m / 1000", "northing_m / 1000"]


def score(task, _seed):
    number, larvae, refit = task
    (kernel, responses, space), (sites, species, covariates, factor, coordinates) = MODELS[number], survey(larvae)
    terms = {}
    if kernel is not None:
        inputs = [f"scale({name})" for name in covariates]
        terms["response"] = {"inputs": inputs, "additive": True, "kernel": kernel, "correlated": responses}
        if factor is not None:
            terms[factor] = {"inputs": [factor], "kernel": "categorical", "correlated": responses}
    if space is not None:
        terms["space"] = {"inputs": coordinates, "kernel": "matern32", "correlated": space}
    recipe = JointGP(**species, terms=terms, starts=1)
    table, began = recipe.prepare(sites), time.process_time()
    fit = st.fit(recipe.build(table), table, standard_errors=False, progress=False)
    result = {"model": number, "parameters": fit.n_parameters, "seconds": time.process_time() - began}
    alone, regions = st.leave_one_out(fit), st.cross_validate(fit, "region", refit=refit)
    for name, scores in (("loo", alone), ("regions", regions)):
        result |= {name: scores.log_density, f"{name}_se": scores.log_density_se}
    result["converged"] = fit.converged and regions.complete
    by_species = [
        {"score": name, "model": number, "species": row.species, "log_density": row.log_density}
        for name, scores in (("loo", alone), ("regions", regions))
        for row in scores.by_species.itertuples()
    ]
    return result, by_species


def main():
    parser = command_line(__doc__)
    parser.add_argument("--larvae", type=Path)
    parser.add_argument("--no-refit", action="store_true", help="keep the whole survey's parameters in every region")
    options = parser.parse_args()
    tasks = {f"model {number}": (number, options.larvae, not options.no_refit) for number in MODELS}
    done, errors = run(score, tasks, options)
    if done:
        print(pd.DataFrame([result for result, _ in done.values()]).round(3).to_string(index=False))
        by_species = pd.DataFrame([row for _, rows in done.values() for row in rows])
        print(by_species.pivot(index=["score", "model"], columns="species", values="log_density").round(3).to_string())
    finish(errors)


if __name__ == "__main__":
    main()
