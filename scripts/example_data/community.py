"""Write the simulated counts, mesh and grid of configs/community.yaml: three species, and two unsampled years."""

from pathlib import Path

import numpy as np
import pandas as pd

from spatiotorch.models.community.simulate import simulate_community

INTERACTIONS = [[-0.4, -0.3, -0.05], [-0.32, -0.24, -0.04], [0.08, 0.06, 0.01]]
SPECIES, UNSAMPLED, KILOMETRES = ["cod", "hake", "skate"], [2011, 2020], 400


def main():
    productivity = -np.array(INTERACTIONS) @ [3.0, 2.5, 2.0]
    data = simulate_community(
        INTERACTIONS,
        sites=16,
        years=20,
        productivity_mean=productivity,
        productivity_sd=[0.15, 0.1, 0.02],
        initial_offset=[3.0, 2.5, 2.0] - productivity,
        process_covariance=0.04,
        range=0.5,
        seed=2017,
    )
    counts = data.counts.assign(tow=data.counts.groupby(["year", "site", "species"], observed=True).cumcount())
    wide = counts.pivot(index=["year", "x", "y", "tow"], columns="species", values="count").set_axis(SPECIES, axis=1)
    wide = wide.reset_index().drop(columns="tow")
    wide = wide.assign(year=wide["year"] + 2005, x=KILOMETRES * wide["x"], y=KILOMETRES * wide["y"])
    x, y = (np.indices((10, 10)).reshape(2, -1) + 0.5) * KILOMETRES / 10
    tables = {
        "counts": wide[~wide["year"].isin(UNSAMPLED)],
        "vertices": pd.DataFrame(KILOMETRES * data.mesh.vertices, columns=["x", "y"]),
        "triangles": pd.DataFrame(data.mesh.triangles, columns=["v0", "v1", "v2"]),
        "grid": pd.DataFrame({"x": x, "y": y, "area": (KILOMETRES / 10) ** 2}),
    }
    folder = Path(__file__).resolve().parents[2] / "configs" / "data"
    for name, table in tables.items():
        table.round(1).to_csv(folder / f"community_{name}.csv", index=False)


if __name__ == "__main__":
    main()
