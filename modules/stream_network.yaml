# A new precision. The data are simulated, by scripts/example_data/modules.py.
# spatiotorch fit modules/stream_network.yaml --allow-code --out RUN
data: {path: data/trout.csv}
model:
  type: module
  path: stream_network.py
  options: {reaches: data/reaches.csv}
