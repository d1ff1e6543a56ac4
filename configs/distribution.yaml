# An abundance index from a simulated trawl survey, made by scripts/example_data/distribution.py.
data: {path: data/distribution_hauls.csv}
model:
  type: distribution
  formula: catch_kg ~ 0 + C(year) + poly(log(depth_m), 2)
  family: tweedie
  offset: log(swept_km2)
  coordinates: [x_km, y_km]
  time: year
  mesh: {cutoff: 16}
  spatial: true
  spatiotemporal: iid
grid: {path: data/distribution_grid.csv, area: area_km2, region: region}
