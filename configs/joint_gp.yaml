# Two fish and an alga on a simulated coast, made by scripts/example_data/joint_gp.py.
data: {path: data/joint_gp_sites.csv}
model:
  type: joint_gp
  responses: [whitefish, vendace, filaments]
  family: {whitefish: nbinom2, vendace: nbinom2, filaments: binomial}
  effort: {whitefish: volume, vendace: volume, filaments: points}
  starts: 2
  terms:
    openness: {inputs: [scale(openness)], kernel: rbf, correlated: true}
    salinity: {inputs: [scale(salinity)], kernel: rbf, only: [vendace]}
    space: {inputs: [x, y], kernel: matern32, correlated: true}
grid: {path: data/joint_gp_grid.csv, area: area_km2}
