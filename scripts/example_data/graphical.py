"""Write the simulated catches at age of configs/graphical.yaml, with strong cohorts and five unsampled years."""

from pathlib import Path

import numpy as np
import pandas as pd

AGES, YEARS, UNSAMPLED = np.arange(1, 13), np.arange(1996, 2026), [2001, 2008, 2009, 2015, 2020]
ALONG_COHORT, ALONG_YEAR, SD = 0.7, 0.2, 0.35


def main():
    rng = np.random.default_rng(2025)
    deviation = np.zeros((len(YEARS) + 1, len(AGES) + 1))
    for t in range(1, len(deviation)):
        carried = ALONG_COHORT * deviation[t - 1, :-1] + ALONG_YEAR * deviation[t - 1, 1:]
        deviation[t, 1:] = carried + rng.normal(0, SD, len(AGES))
    typical = 300 * np.exp(-0.25 * AGES) / (1 + np.exp(3 - AGES))
    counts = rng.poisson(typical * np.exp(deviation[1:, 1:]))
    table = pd.DataFrame(
        {"year": np.repeat(YEARS, len(AGES)), "age": np.tile(AGES, len(YEARS)), "count": counts.ravel()}
    )
    folder = Path(__file__).resolve().parents[2] / "configs" / "data"
    table[~table["year"].isin(UNSAMPLED)].to_csv(folder / "graphical_ages.csv", index=False)


if __name__ == "__main__":
    main()
