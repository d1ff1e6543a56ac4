"""Write the simulated survey of configs/joint_gp.yaml, and a grid over its first two regions."""

from pathlib import Path

import numpy as np
import pandas as pd

from spatiotorch.models.joint_gp.simulate import simulate_coast

FOLDER = Path(__file__).resolve().parents[2] / "configs" / "data"
COLUMNS = ["region", "x", "y", "openness", "salinity", "volume", "points", "whitefish", "vendace", "filaments"]


def main():
    simulate_coast(90, plant_share=0.6, seed=1)[COLUMNS].round(2).to_csv(FOLDER / "joint_gp_sites.csv", index=False)
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(1, 20, 2.0), np.arange(1, 40, 2.0)))
    grid = pd.DataFrame({"x": x, "y": y, "openness": (x - 10) / 7, "salinity": (y - 20) / 15, "area_km2": 4})
    grid.round(2).to_csv(FOLDER / "joint_gp_grid.csv", index=False)


if __name__ == "__main__":
    main()
