"""The case study of Thorson (2022): four species of the eastern Bering Sea, by `two_stage` and `temporal_effect`.

    python scripts/studies/bering_density_dependence.py FOLDER --store STORE --figures FIGURES

FOLDER holds hauls.csv.gz, with year, x, y, depth_m and a column SPECIES_kg_km2 for each species; grid.csv, with x, y
and area_km2; and the mesh as knots100_vertices.csv and knots100_triangles.csv.
The shelf's domains are by depth: inner to 50 m, middle to 100 m, and outer. A cell takes the depth of the nearest haul.
The results are printed as Markdown tables.
"""

import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from running import command_line, finish, print_markdown, run
from scipy.spatial import KDTree

import spatiotorch as st
from spatiotorch import nn

SPECIES = ["arrowtooth_flounder", "tanner_crab", "capelin", "pacific_cod"]
METHODS = ["two_stage", "temporal_effect"]
DOMAINS = ["inner", "middle", "outer"]


def index_model(species, folder):
    matern = nn.Matern(st.Mesh.from_files(folder / "knots100_vertices.csv", folder / "knots100_triangles.csv"))
    terms = {
        "fixed": nn.Fixed("0 + C(year)"),
        "spatial": nn.Field(matern),
        "spatiotemporal": nn.Field(nn.Kronecker(nn.IID("year"), matern)),
    }
    return nn.LatentModel(f"{species}_kg_km2", nn.Tweedie(), terms)


def describe(fit, grid):
    dd, area = st.density_dependence, grid["area_km2"]
    response, projected = dd.response_field(fit, grid)["estimate"], dd.project(fit, grid, area="area_km2")
    projected["domain"] = np.tile(grid["domain"], 3)
    shares = (projected["area"] * projected["estimate"]).groupby([projected["abundance"], projected["domain"]]).sum()
    in_range = (projected["area"] * projected["in_range"]).groupby(projected["abundance"]).sum() / area.sum()
    by_domain = (response * area).groupby(grid["domain"]).sum() / area.groupby(grid["domain"]).sum()
    return {
        "failed": [check.name for check in fit.checks if check.status == "failed"],
        "nll": fit.nll,
        "sd": fit.parameters.loc["density_dependence.sd", ["estimate", "se"]].astype(float).tolist(),
        "with_spatial": dd.response_correlation(fit, grid, area="area_km2"),
        "response": response.tolist(),
        "series": dd.abundance_series(fit)["estimate"].tolist(),
        "by_domain": by_domain[DOMAINS].tolist(),
        "shares": {level: (shares[level] / shares[level].sum())[DOMAINS].tolist() for level in ("low", "high")},
        "in_range": in_range[["low", "high"]].tolist(),
    }


def one_species(task, _seed):
    species, hauls_file, figures = task
    hauls, grid = st.read_table(hauls_file), st.read_table(hauls_file.with_name("grid.csv"))
    depth = hauls["depth_m"].to_numpy()[KDTree(hauls[["x", "y"]]).query(grid[["x", "y"]])[1]]
    grid["domain"] = np.array(DOMAINS)[np.searchsorted([50, 100], depth)]
    fits, results = {}, {"area": grid["area_km2"].tolist()}
    for method in METHODS:
        began, plain = time.process_time(), index_model(species, hauls_file.parent)
        with warnings.catch_warnings():
            # A failed check is shown in the table.
            warnings.simplefilter("ignore", st.ConvergenceWarning)
            model = st.density_dependence.with_response(
                plain, hauls, method, grid=grid, area="area_km2", progress=False
            )
            fits[method] = st.fit(model, hauls, progress=False)
        results[method] = {"cpu_seconds": time.process_time() - began} | describe(fits[method], grid)
    if figures is not None:
        Path(figures).mkdir(parents=True, exist_ok=True)
        chosen = fits["temporal_effect"]
        figure = st.density_dependence.plot_response_field(chosen, fits["two_stage"])
        figure.savefig(f"{figures}/{species}_response.png")
        st.density_dependence.plot_projection(chosen, grid, area="area_km2").savefig(f"{figures}/{species}_range.png")
    return results


def report(results):
    fits, agreement = [], []
    for species, result in results.items():
        for method in METHODS:
            own = result[method]
            fits.append(
                {
                    "Species": species,
                    "Method": method,
                    "Failed checks": ", ".join(own["failed"]) or "none",
                    "nll": f"{own['nll']:.2f}",
                    "Response SD (SE)": "{:.2f} ({:.2f})".format(*own["sd"]),
                    "With spatial field": f"{own['with_spatial']:.2f}",
                    "Mean response: inner, middle, outer": ", ".join(f"{x:.2f}" for x in own["by_domain"]),
                    "Middle's share: low, high": ", ".join(f"{s[1]:.1%}" for s in own["shares"].values()),
                    "In range: low, high": ", ".join(f"{x:.0%}" for x in own["in_range"]),
                    "CPU s": f"{own['cpu_seconds']:.0f}",
                }
            )
        fields = np.cov([result[method]["response"] for method in METHODS], aweights=result["area"])
        series = np.corrcoef([result[method]["series"] for method in METHODS])[0, 1]
        correlation = fields[0, 1] / np.sqrt(fields.diagonal().prod())
        agreement.append({"Species": species, "Responses": f"{correlation:.2f}", "Abundance series": f"{series:.2f}"})
    for table in map(pd.DataFrame, (fits, agreement)):
        print_markdown(table.columns, table.to_numpy())


def main():
    parser = command_line(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--species", nargs="+", default=SPECIES)
    parser.add_argument("--figures", help="a folder for figures like the paper's 5 and 6")
    options = parser.parse_args()
    tasks = {species: (species, options.folder / "hauls.csv.gz", options.figures) for species in options.species}
    done, errors = run(one_species, tasks, options)
    report(done)
    finish(errors)


if __name__ == "__main__":
    main()
