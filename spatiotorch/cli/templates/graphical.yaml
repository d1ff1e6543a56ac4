# Latent values on a lattice of axes, each of which depends on others through paths.
model:
  type: graphical
  formula: count ~ 0 + C(age)
  # For several variables, give `responses` in place of the formula's response.
  # responses: [prey, predator]       # the columns of a wide table
  family: poisson                     # or exact for values without error, tweedie, gaussian and others
  # offset: log(effort)
  axes:                               # by column: ordered, unordered, or a tree, grid, graph or mesh
    year: ordered
    age: ordered
    # species: {tree: tree.nwk, process: ornstein_uhlenbeck}
  paths:                              # each has one coefficient, and an operator for each axis along which it moves
    year: {year: lag}
    cohort: {year: lag, age: lag}
    # predation: {year: lag, variable: predator -> prey}
  # covariance: full                  # of several variables' own variation: scalar, diagonal or full
