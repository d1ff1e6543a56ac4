# The model of Thorson (2022) on a simulated survey, made by scripts/example_data/density_dependence.py.
data: {path: data/density_dependence_tows.csv}
model:
  type: distribution
  formula: biomass ~ 0 + C(year)
  family: tweedie
  offset: log(area_swept)
  time: year
  mesh: {cutoff: 130}
  spatiotemporal: iid
  density_dependence: temporal_effect
grid: {path: data/density_dependence_grid.csv, area: area}
