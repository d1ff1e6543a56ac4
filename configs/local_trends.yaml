# The model of Barnett, Ward and Anderson (2021) on a simulated survey, made by scripts/example_data/local_trends.py.
data: {path: data/local_trends_hauls.csv}
model:
  type: distribution
  formula: density ~ 0 + C(year) + poly(log(depth), 2)
  family: tweedie
  coordinates: [x, y]
  time: year
  mesh: {cutoff: 25}
  spatiotemporal: iid
  spatially_varying: {trend: center(year)}
  local_trends: {along: y, breaks: [150, 420]}
grid: {path: data/local_trends_grid.csv, area: area}
fit: {reml: true}
