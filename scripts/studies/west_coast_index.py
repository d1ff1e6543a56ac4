"""Time and peak memory of the index, range metrics and local trends of arrowtooth flounder on the US west coast.

    python scripts/studies/west_coast_index.py FOLDER --figure arrowtooth.png

FOLDER is as for west_coast_trends.py, with grid.csv too. The peak is that of the whole process so far. Not for Windows.
"""

import resource
import sys
import time
from pathlib import Path

from running import command_line

import spatiotorch as st
from spatiotorch.models.distribution.recipe import Distribution

# Point Conception and Cape Mendocino, in km north in UTM zone 10.
BREAKS = [3815, 4477]


def measured(name, function, *arguments, **options):
    began = time.process_time()
    result = function(*arguments, **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"| {name} | {time.process_time() - began:.1f} | {peak / 1e9:.2f} |", flush=True)
    return result


def main():
    parser = command_line(__doc__, workers=False)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--figure", type=Path, help="where to write the four panels")
    parser.add_argument("--cells", type=Path, help="where to write each cell's trend and cluster")
    options = parser.parse_args()
    hauls, grid = (st.read_table(options.folder / name) for name in ("hauls.csv.gz", "grid.csv"))
    model = Distribution(
        formula="arrowtooth_flounder_kg_km2 ~ 0 + C(year) + depth_scaled + depth_scaled2",
        family="tweedie",
        time="year",
        mesh={name: str(options.folder / f"knots350_{name}.csv") for name in ("vertices", "triangles")},
        spatiotemporal="iid",
        spatially_varying={"trend": "year - 2010.5"},
        anisotropy=True,
    ).build(hauls)
    print("| Step | CPU seconds | Peak GB so far |\n| --- | ---: | ---: |")
    fit = measured("Fit, with imports", st.fit, model, hauls, reml=True, progress=False)
    for name in ("abundance_index", "centre_of_gravity", "effective_area", "range_edges"):
        measured(f"`{name}`", getattr(st, name), fit, grid, area="area_km2")
    summary = measured(
        "`summarise_trends`", st.local_trends.summarise_trends, fit, grid, area="area_km2", breaks=BREAKS
    )
    print(summary.clusters, summary.silhouettes, summary.centres.query("time in (2003, 2018)"), sep="\n\n")
    if options.cells:
        summary.cells.to_csv(options.cells, index=False)
    if options.figure:
        st.local_trends.plot_trends(summary).savefig(options.figure)


if __name__ == "__main__":
    main()
