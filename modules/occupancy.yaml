# A likelihood with two predictors. The data are simulated, by scripts/example_data/modules.py.
# spatiotorch fit modules/occupancy.yaml --allow-code --out RUN
data: {path: data/visits.csv}
model:
  type: module
  path: occupancy.py
