# A model that your own Python function composes. Commands then need --allow-code.
model:
  type: module
  path: model.py
  function: build ## build(table, files, **options) returns an nn.LatentModel
  # options: {cutoff: 10}
  # prepare: reshape ## reshape(table) returns the table to fit
