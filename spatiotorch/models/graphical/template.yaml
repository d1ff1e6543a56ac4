# Latent values on a lattice of axes, each of which depends on others through paths.
model:
  type: graphical
  formula: {{ (response | term ~ " ~ 1") | yaml if columns else "count ~ 0 + C(age)" }}
  # For several variables, give `responses` in place of the formula's response.
  # responses: [prey, predator] ## the columns of a wide table
  # response: count ## or the values of a long table...
  # variable: species ## ...and the column that says which variable each is
  # unobserved: [climate] ## variables that have no data
  family: {{ family or "poisson" }} ## or exact for values without error, tweedie, gaussian and others
  {{ "offset: " ~ ("log(" ~ effort | term ~ ")") | yaml if effort else "# offset: log(effort)" }}
  # weights: quality ## multiplies each row's log-likelihood
  axes: ## by column: ordered, unordered, or a tree, grid, graph or mesh
    {{ (time or "year") | yaml }}: ordered
    {{ "# " if columns and "age" not in columns }}age: ordered
    # species: {tree: tree.nwk, process: ornstein_uhlenbeck}
  # time: year ## which of several ordered axes is time
  paths: ## each has one coefficient, and an operator for each axis along which it moves
    year: {{ "{" ~ (time or "year") | yaml }}: lag}
    {{ "# " if columns and "age" not in columns }}cohort: {{ "{" ~ (time or "year") | yaml }}: lag, age: lag}
    # predation: {year: lag, variable: predator -> prey}
  # arrows: ["prey -> predator, 1, b"] ## paths among variables: the arrow, its lag and its parameter
  # covariance: full ## of several variables' own variation: scalar, diagonal or full
