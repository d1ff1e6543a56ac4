# Several species, whose responses to covariates and to space are Gaussian processes that may be correlated.
model:
  type: joint_gp
  {{ "# " if species }}responses: {{ (responses or ["whitefish", "vendace"]) | yaml }} ## the columns of a wide table
  # For a long table, give `response` and `species` in place of that.
  {{ "response: " ~ response | yaml if species else "# response: count" }}
  {{ "species: " ~ species | yaml if species else "# species: species" }}
  # species_order: [vendace, whitefish] ## the order of the results
  family: {{ (family if species else joint_family) or "nbinom2" }} ## one for all, or by species: {whitefish: nbinom2, vendace: poisson}
  {{ "effort: " ~ effort | term | yaml if effort else "# effort: volume" }} ## multiplies the expected count
  # intercept_variance: 10
  # formula: 0 + species:salinity ## fixed effects beside the processes
  terms: ## the priors suit inputs of about unit scale
    {{ (covariate or time or "depth") | yaml }}:
      inputs: {{ ["scale(" ~ (covariate or time or "depth") | term ~ ")"] | yaml }}
      kernel: rbf ## rbf, matern32, linear, quadratic or categorical
      correlated: true ## across species
      # only: [whitefish] ## the species that have this term
      # factors: 1 ## share a few latent curves among many species
{% if coordinates is not none %}
    space:
      inputs: {{ ["scale(" ~ coordinates[0] | term ~ ")", "scale(" ~ coordinates[1] | term ~ ")"] | yaml if columns else "[x / 10, y / 10]" }}
      kernel: matern32
      correlated: true
{% endif %}
  # correlation_prior: partial ## or joint; marginal is the default for up to 4 species
  # starts: 10 ## climbs in the search for the best mode
  # scalable: true ## an approximation for thousands of samples
