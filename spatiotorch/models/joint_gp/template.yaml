# Several species, whose responses to covariates and to space are Gaussian processes that may be correlated.
model:
  type: joint_gp
  responses: [whitefish, vendace]     # the columns of a wide table
  # For a long table, give `response` and `species` in place of that.
  # response: count
  # species: species
  # species_order: [vendace, whitefish] # the order of the results
  family: nbinom2                     # one for all, or by species: {whitefish: nbinom2, vendace: poisson}
  # effort: volume                    # multiplies the expected count
  # intercept_variance: 10
  # formula: 0 + salinity             # fixed effects beside the processes
  terms:                              # the priors suit inputs of about unit scale
    depth:
      inputs: [scale(depth)]
      kernel: rbf                     # rbf, matern32, linear, quadratic or categorical
      correlated: true                # across species
      # only: [whitefish]             # the species that have this term
      # factors: 1                    # share a few latent curves among many species
    space:
      inputs: [x / 10, y / 10]
      kernel: matern32
      correlated: true
  # correlation_prior: joint          # or marginal, the default for up to 4 species
  # starts: 10                        # climbs in the search for the best mode
  # scalable: true                    # an approximation for thousands of samples
