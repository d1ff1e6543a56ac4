"""How far the scalable path is from the exact model, on a simulated survey of three species at 300 sites.

Each model is fitted to the same counts and predicts 200 other sites. The first group has responses alone, and so shows
the error of the basis. The second adds space, where the mesh's field is also of another smoothness, and isotropic.
The third adds an effect of each site, which takes up what the covariates that are left out would explain.
"""

import numpy as np
import pandas as pd
from running import command_line

import spatiotorch as st
from spatiotorch.models.joint_gp.recipe import JointGP
from spatiotorch.models.joint_gp.simulate import simulate_coast

SETTINGS = {
    "responses": [None, {"size": 10}, {"size": 20}, {"size": 30, "boundary": 4}],
    "with space": [None, {"cutoff": 4}, {"cutoff": 2}],
    "with space and sites": [None, {"cutoff": 4}, {"cutoff": 2}],
}


def fitted(sites, group, setting, plant):
    species = {"whitefish": "nbinom2", "vendace": "nbinom2"}
    species |= {"diatoms": "binomial"} if plant else {"three_spined": "nbinom2"}
    efforts = {name: "points" if family == "binomial" else "volume" for name, family in species.items()}
    responses = {"inputs": ["scale(openness)", "scale(sand)"], "additive": True, "correlated": True}
    space = {"inputs": ["x", "y"], "kernel": "matern32", "correlated": True}
    terms = {"response": responses | (setting or {})}
    if group != "responses":
        terms = {"response": responses, "space": space | {"mesh": setting}}
    if group == "with space and sites":
        terms["site"] = {"inputs": ["site"], "kernel": "categorical", "correlated": True}
    scalable = setting is not None
    recipe = JointGP(responses=[*species], family=species, effort=efforts, terms=terms, scalable=scalable, starts=1)
    table = recipe.prepare(sites)
    return st.fit(recipe.build(table), table, standard_errors=False, progress=False)


def main():
    parser = command_line(__doc__, workers=False)
    parser.add_argument("--plant", action="store_true", help="make one species binomial, which has no dispersion")
    plant = parser.parse_args().plant
    sites = simulate_coast(500, plant_share=0.5).assign(site=range(500))
    rows = []
    for group, settings in SETTINGS.items():
        for setting in settings:
            fit = fitted(sites.iloc[:300], group, setting, plant)
            predicted = st.joint_gp.predict_counts(fit, sites.iloc[300:])
            correlations = st.joint_gp.correlations(fit)["estimate"]
            if setting is None:
                exact, exact_correlations = predicted, correlations
            rows.append(
                {
                    "terms": group,
                    "setting": setting or "exact",
                    "objective": fit.objective,
                    "link RMSE": np.sqrt(np.mean((predicted["link"] - exact["link"]) ** 2)),
                    "mean se": predicted["link_se"].mean(),
                    "correlations": (correlations - exact_correlations).abs().max(),
                    "leave-one-out": st.leave_one_out(fit).log_density,
                    "converged": fit.converged,
                }
            )
    print(pd.DataFrame(rows).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
