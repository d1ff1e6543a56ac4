"""The first case study of Thorson (2025): eight sets of paths for the ages of Gulf of Alaska rex sole.

    python scripts/studies/rex_sole_cohorts.py proportions.csv --figure left_out.png

The table has the columns year, age, proportion and fold. The script prints the comparison of the paper's Table S2, and
then how well the model with the least RMSE predicts each year when that year is left out (its Fig. S1).
"""

import pandas as pd
from running import command_line

import spatiotorch as st
from spatiotorch.models.graphical.recipe import Graphical
from spatiotorch.plots.figure import panels
from spatiotorch.plots.style import colour

PATHS = {"age": {"age": "lag"}, "year": {"year": "lag"}, "cohort": {"age": "lag", "year": "lag"}}


def draw(rows, path):
    figure, axes = panels(rows["year"].nunique(), size=(2.6, 1.7), share_x=True, share_y=True)
    for ax, (year, own) in zip(axes, rows.sort_values("age").groupby("year"), strict=True):
        ax.plot(own["age"], own["proportion"], ".", color="black", label="observed")
        ax.plot(own["age"], own["fitted"], color=colour(0), label="fitted to all years")
        ax.plot(own["age"], own["left_out"], color=colour(1), label="year left out")
        ax.set_title(year, fontsize=10)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="lower right", frameon=False)
    figure.supxlabel("Age")
    figure.supylabel("Proportion")
    figure.savefig(path)


def main():
    parser = command_line(__doc__, store=False)
    parser.add_argument("table")
    parser.add_argument("--figure", help="where to draw the predictions of the years that were left out")
    options = parser.parse_args()
    running = {"workers": options.workers, "scheduler": options.scheduler, "progress": True}
    table, axes = st.read_table(options.table), {"age": "ordered", "year": "ordered"}
    recipe = Graphical(formula="proportion ~ 0 + C(age)", family="tweedie", axes=axes, paths=PATHS)
    result = st.graphical.compare_paths(st.fit(recipe.build(table), table, progress=False), folds="fold", **running)
    print(result.table[["model", "n_parameters", "aic", "conditional_aic", "rmse", "converged"]].round(4).to_string())

    name = result.table.set_index("model")["rmse"].idxmin()
    print(st.graphical.path_table(result.fits[name]).round(3).to_string())
    left_out = {model: st.cross_validate(result.fits[model], "year", **running) for model in (name, "no paths")}
    print(
        "RMSE with each year left out:", pd.Series({model: s.rmse for model, s in left_out.items()}).round(4), sep="\n"
    )
    if options.figure:
        fitted = result.fits[name].predict()["estimate"]
        draw(table.assign(fitted=fitted, left_out=left_out[name].rows["estimate"]), options.figure)


if __name__ == "__main__":
    main()
