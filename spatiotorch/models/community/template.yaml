# Species whose densities affect one another from each time to the next.
model:
  type: community
  {{ "# " if species is none }}response: {{ (response or "count") | yaml }} ## a long table, with a row for each species in each sample
  {{ "# " if species is none }}species: {{ (species or "species") | yaml }}
  # For a wide table, give `responses` in place of those two.
  {{ "responses: " ~ responses | yaml if species is none else "# responses: [cod, pollock, flounder]" }}
  # species_order: [pollock, cod] ## the order of the results
  family: {{ (joint_family if species is none else family) or "poisson" }} ## one for all, or by species: {cod: tweedie, pollock: nbinom2}
  # formula: depth + C(gear) ## covariates of the catch, with coefficients for each species
  {{ "offset: " ~ ("log(" ~ effort | term ~ ")") | yaml if effort else "# offset: log(area_swept)" }}
  # weights: quality ## multiplies each row's log-likelihood
  coordinates: {{ (coordinates or ["x", "y"]) | yaml }}
  {{ "crs: auto" if in_degrees else "# crs: EPSG:32609" }} ## if the coordinates are longitude and latitude: the projection, or auto
  time: {{ (time or "year") | yaml }}
  # time_step: 2 ## the interval between times, if it is not 1
  # extra_times: [2030] ## times to forecast
  mesh: {knots: 50} ## or {cutoff: 10}, the least distance between vertices
  # anisotropy: true ## let the range depend on direction
  interactions:
    rank: 1 ## from 0 to the number of species
    form: real ## real, complex, cholesky or diagonal
    # by: temperature ## covariates with which the interactions change
  # For a known food web, write interactions: {links: [urchin -> kelp]}
  process_covariance: full ## full, diagonal, scalar or {factors: 2}
  # productivity_covariance: full ## let the species' productivities be correlated
  # growth: temperature ## covariates of the growth rate
  # covariates: climate.csv ## their values at every time, if the samples lack some
  # movement: {preference: depth} ## or diffusion
