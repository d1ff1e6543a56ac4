"""Write the simulated survey of configs/distribution.yaml."""

from pathlib import Path

from spatiotorch.simulate.survey import simulate_survey

FOLDER = Path(__file__).resolve().parents[2] / "configs" / "data"


def main():
    survey = simulate_survey(seed=2, years=6, hauls_a_year=130, cell_km=8.0)
    survey.hauls.to_csv(FOLDER / "distribution_hauls.csv", index=False)
    survey.grid.to_csv(FOLDER / "distribution_grid.csv", index=False)


if __name__ == "__main__":
    main()
