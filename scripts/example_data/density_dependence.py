"""Write the simulated survey of configs/density_dependence.yaml: a population that leaves crowded cells as it grows."""

from pathlib import Path

from spatiotorch.models.density_dependence.simulate import simulate_movement

if __name__ == "__main__":
    population = simulate_movement(
        initial_numbers=1e8, crowded_density=2000, growth_mean=0.3, burn_in=1, years=14, tows=90, area_swept=0.02
    )
    tows = population.surveys[0].drop(columns="depth").round({"x": 0, "y": 0, "biomass": 2})
    data = Path(__file__).resolve().parents[2] / "configs" / "data"
    tows.assign(year=tows["year"] + 2010).to_csv(data / "density_dependence_tows.csv", index=False)
    population.grid[["x", "y", "area"]].to_csv(data / "density_dependence_grid.csv", index=False)
