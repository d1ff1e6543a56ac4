"""Writes small saved runs with every kind of term, and their predictions, to tests/fixtures/saved_runs: [NAME ...].

The fixtures stand for the runs that users have on disk. Once a version is released, a fixture that no longer loads
means that theirs do not either: mend the loader, and add new fixtures beside the old rather than replacing them.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import spatiotorch as st
from spatiotorch import nn

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "fixtures" / "saved_runs"
DENSITY_DEPENDENCE = """
  type: distribution
  formula: prey ~ 0 + C(year)
  family: nbinom2
  time: year
  mesh: {mesh}
  anisotropy: true
  density_dependence: {method}
grid: {{path: grid.csv, area: 4}}
fit:
  fixed: {{range: 5}}
  priors: {{stretch: {{normal: {{mean: 0, sd: 0.5}}}}}}"""
# Those of format 1, which are never made again.
RELEASED = {
    "distribution": """
  type: distribution
  formula: catch ~ 0 + C(year) + poly(depth, 2)
  family: tweedie
  offset: log(effort)
  time: year
  mesh: {cutoff: 1}
  spatiotemporal: ar1
grid: {path: grid.csv, area: 4}""",
    "graphical": """
  type: graphical
  responses: [prey, predator]
  family: poisson
  axes: {year: ordered, station: unordered}
  paths:
    persistence: {year: lag}
    feeding: {variable: prey -> predator}""",
    "community": """
  type: community
  responses: [prey, predator]
  family: poisson
  time: year
  mesh: {cutoff: 2.5}
  interactions: {rank: 1}
grid: {path: grid.csv, area: 4}""",
    "joint_gp": """
  type: joint_gp
  responses: [prey, predator]
  family: poisson
  effort: effort
  terms:
    depth: {inputs: [scale(depth)]}
    space: {inputs: [x / 5, y / 5], kernel: matern32, correlated: true}""",
    "two_part": """
  type: distribution
  formula: landed ~ 1 + scale(depth)
  family: delta_gamma
  time: year
  mesh: {cutoff: 1}
  spatiotemporal: iid
  parts: {encounter: {spatiotemporal: none}, positive: {formula: 1 + log(depth)}}""",
    "complex_interactions": """
  type: community
  responses: [prey, predator]
  family: poisson
  time: year
  mesh: {cutoff: 2.5}
  interactions: {rank: 2, form: complex}
  process_covariance: diagonal""",
    "smooths": """
  type: distribution
  formula: prey ~ 1 + s(depth, k = 5) + t2(x, y, k = 3) + s(day, bs = 'cc', k = 4, by = vessel) + (1 + depth | station)
  family: poisson
  time: year
  spatial: false
  time_varying: [1]
fit: {reml: true}""",
    "temporal_effect": DENSITY_DEPENDENCE.format(method="temporal_effect", mesh="{cutoff: 2}"),
    "two_stage": DENSITY_DEPENDENCE.format(method="two_stage", mesh="{cutoff: 2, barrier: {path: land.csv}}"),
    "lagrange": DENSITY_DEPENDENCE.format(method="lagrange", mesh="{cutoff: 2}"),
    "scalable": """
  type: joint_gp
  responses: [prey, predator]
  family: nbinom2
  scalable: true
  starts: 1
  terms:
    depth: {inputs: [scale(depth)], size: 12, factors: 1}
    space: {inputs: [x, y], kernel: matern32, correlated: true, mesh: {cutoff: 2}}""",
    "tree_and_grid": """
  type: graphical
  formula: prey ~ 1
  family: poisson
  axes: {vessel: {tree: fleet.nwk}, year: ordered, space: {grid: [x, y], cell_size: 3}}
  paths:
    persistence: {year: lag}
    movement: {year: lag, space: diffusion}
fit: {fixed: {theta: 1}}""",
}
MODELS = {
    "food_web": """
  type: community
  responses: [prey, predator]
  family: poisson
  time: year
  mesh: {cutoff: 2.5}
  interactions: {links: [prey -> predator], by: I((year - 2003) / 5)}
  process_covariance: diagonal
  productivity_covariance: full
  growth: I(year - 2003)
  movement: {preference: depth, habitat: grid.csv}
fit:
  fixed: {range: 5, diffusion_rate: 1, productivity_partial_correlation: 0.5}
  priors: {interactions: {normal: {mean: 0, sd: 0.3}}, preference: {normal: {mean: 0, sd: 0.02}}}""",
    "nonstationary": """
  type: joint_gp
  responses: [prey, predator]
  family: poisson
  scalable: true
  starts: 1
  terms:
    space: {inputs: [x, y], kernel: matern32, mesh: {cutoff: 2, nonstationary: {range_by: x, sd_by: y}}}
fit: {fixed: {range: 4, range_effect: 0.05}}""",
    "composed": None,
}
LAND = pd.DataFrame({"x": [3, 6, 6, 3], "y": [-5, -5, 3, 3]})
FLEET = "((Anne:1,Berit:1):1,Carl:2);"


def simulated_samples():
    """Twenty stations over six years, with two species that follow smooth surfaces which persist."""
    rng = np.random.default_rng(4)
    points = rng.uniform(0, 10, (20, 2)).round(2)
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 3))
    lasting, passing, years = 0.8 * root @ rng.normal(size=20), np.zeros((20, 2)), []
    for year in range(2001, 2007):
        passing = 0.5 * passing + 0.6 * root @ rng.normal(size=(20, 2))
        depth, effort = rng.uniform(50, 150, 20).round(), rng.uniform(0.8, 1.2, 20).round(2)
        prey = 2 + lasting + passing[:, 0] - ((depth - 100) / 60) ** 2
        counts = rng.poisson(effort * np.exp([prey, 1 + 0.5 * prey + passing[:, 1]]))
        columns = {"year": year, "station": range(20), "x": points[:, 0], "y": points[:, 1], "depth": depth}
        catches = {"prey": counts[0], "predator": counts[1], "catch": rng.gamma(counts[0], 1.0).round(2)}
        years.append(pd.DataFrame(columns | {"effort": effort} | catches))
    samples = pd.concat(years).assign(landed=lambda table: table["catch"] * (table["prey"] > 5))
    return samples.assign(day=rng.integers(365, size=len(samples)), vessel=np.tile(["Anne", "Berit", "Carl"], 40))


def composed(samples, **options):
    """A model written in Python, which is saved as the steps that build it."""
    matern = nn.Matern(st.Mesh.from_points(samples[["x", "y"]], cutoff=1.5))
    terms = nn.formula_terms("1 + s(depth, k = 5)", samples) | {
        "offset": nn.Offset("log(effort)"),
        "fleet": nn.Field(nn.KnownPrecision("vessel", np.diag([1.0, 2.0, 3.0]), ["Anne", "Berit", "Carl"])),
        "spatial": nn.Field(matern),
        "spatiotemporal": nn.Field(nn.Kronecker(nn.AR1("year"), matern)),
    }
    priors = {"range": nn.priors.PCRange(2, 0.05), "spatial.sd": torch.distributions.HalfNormal(1.0)}
    return st.fit(nn.LatentModel("prey", nn.Poisson(), terms), samples, priors=priors, **options)


def main(runs):
    samples = simulated_samples()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        samples.to_csv(folder / "samples.csv", index=False)
        samples[["x", "y", "depth"]].head(20).to_csv(folder / "grid.csv", index=False)
        LAND.to_csv(folder / "land.csv", index=False)
        (folder / "fleet.nwk").write_text(FLEET)
        for run in runs:
            (folder / "config.yaml").write_text(f"data: samples.csv\nmodel:{MODELS[run]}\n")
            options = {"progress": False, "device": "cpu"}
            fit = st.read_config(folder / "config.yaml").fit(**options) if MODELS[run] else composed(samples, **options)
            fit.save(FOLDER / run, overwrite=True)
            rows = fit.table.iloc[::-11].assign(depth=lambda table: table["depth"] + 5)
            predicted = fit.predict(rows, se=True).filter(regex="link|^estimate$")
            pd.concat([rows, predicted], axis=1).to_csv(FOLDER / run / "predictions.csv", index=False)
            fit.parameters[["estimate", "se"]].to_csv(FOLDER / run / "parameters.csv")
            print(run, fit)


if __name__ == "__main__":
    main(sys.argv[1:] or MODELS)
