# A path operator that holds torch layers. The data are simulated, by scripts/example_data/modules.py.
# spatiotorch fit modules/learned_movement.yaml --allow-code --out RUN
data: {path: data/cells.csv}
model:
  type: module
  path: learned_movement.py
