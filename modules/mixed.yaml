# Three papers in one model. The data are simulated, by scripts/example_data/modules.py.
# spatiotorch fit modules/mixed.yaml --allow-code --out RUN
data: {path: data/community.csv}
model:
  type: module
  path: mixed.py
  options: {cutoff: 2.5}
