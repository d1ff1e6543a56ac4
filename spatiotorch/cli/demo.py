"""The demonstration: a simulated survey and its config, written as a user's own files would be."""

from pathlib import Path

import pandas as pd

from spatiotorch.disk import write_whole
from spatiotorch.errors import InputError
from spatiotorch.runs.folder import RunFolder
from spatiotorch.simulate.survey import simulate_survey
from spatiotorch.tables import read_table, write_csv

CONFIG = """\
# A simulated bottom-trawl survey. true_index.csv has the biomass that the index estimates.
data: {path: hauls.csv}
model:
  type: distribution
  formula: catch_kg ~ 0 + C(year) + poly(log(depth_m), 2)
  family: tweedie
  offset: log(swept_km2)
  coordinates: [x_km, y_km]
  time: year
  mesh: {cutoff: 12}
  spatial: true
  spatiotemporal: iid
grid: {path: grid.csv, area: area_km2, region: region}
"""


def write_inputs(out: Path, overwrite: bool) -> Path:
    """Gives the path of the config."""
    run, folder = RunFolder(out), out / "inputs"
    with run.claimed():
        if not overwrite:
            if run.has_fit or folder.exists():
                raise InputError(f"{out} holds an earlier run. Choose a new folder, or pass --overwrite.")
            run.require_unused()
        survey = simulate_survey(seed=1)
        write_whole(folder / "config.yaml", CONFIG.encode())
        for name, table in (("hauls", survey.hauls), ("grid", survey.grid), ("true_index", survey.index)):
            write_csv(table, folder / f"{name}.csv")
    return folder / "config.yaml"


def against_truth(out: Path) -> pd.DataFrame:
    truth = read_table(out / "inputs" / "true_index.csv").rename(columns={"index": "truth"})
    return truth.merge(read_table(out / "index.csv")[["time", "bias_corrected", "lower", "upper"]])
