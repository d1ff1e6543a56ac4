# A neural network. The data are simulated, by scripts/example_data/modules.py.
# spatiotorch fit modules/neural_network.yaml --allow-code --out RUN
data: {path: data/plots.csv}
model:
  type: module
  path: neural_network.py
  options: {cutoff: 1.0, width: 4}
