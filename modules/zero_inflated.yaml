# A new likelihood. The data are simulated, by scripts/example_data/modules.py.
# spatiotorch fit modules/zero_inflated.yaml --allow-code --out RUN
data: {path: data/plots.csv}
model:
  type: module
  path: zero_inflated.py
  options: {cutoff: 1.0}
