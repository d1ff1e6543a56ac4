# The density of one species in space and time.
model:
  type: distribution
  formula: {{ ((response | term ~ " ~ " ~ ("0 + C(" ~ time | term ~ ")" if time else "1")) | yaml) if columns else "density ~ 0 + C(year) + poly(log(depth), 2)" }} ## s(depth) is a smooth
  family: {{ family or "tweedie" }} ## or poisson, nbinom2, binomial, gaussian, delta_gamma and others
  {{ "offset: " ~ ("log(" ~ effort | term ~ ")") | yaml if effort else "# offset: log(area_swept)" }} ## left out of the index and of the grid's predictions
  # weights: quality ## multiplies each row's log-likelihood
  {{ "# " if coordinates is none }}coordinates: {{ (coordinates or ["x", "y"]) | yaml }}
  {{ "crs: auto" if in_degrees else "# crs: EPSG:32609" }} ## if the coordinates are longitude and latitude: the projection, or auto
  {{ "# " if time is none }}time: {{ (time or "year") | yaml }}
  # time_step: 2 ## the interval between times, if it is not 1
  # extra_times: [2020] ## unsampled times to predict
  {{ "# " if coordinates is none }}mesh: {cutoff: {{ cutoff or 10 }}} ## the least distance between vertices; or {knots: 200}
  spatial: {{ "false" if coordinates is none else "true" }} ## a field that is the same at every time
  spatiotemporal: {{ "none" if coordinates is none or time is none else "iid" }} ## a field for each time: iid, ar1, random_walk or none
  # share_range: false ## give the spatio-temporal field a range of its own
  # anisotropy: true ## let the range depend on direction
  # spatially_varying: [center(year)] ## coefficients that vary in space; this one gives local trends
  # local_trends: {along: y} ## summarise that trend along a column, and by clusters
  # time_varying: [log(depth)] ## coefficients that vary in time
  # time_varying_process: ar1 ## iid, ar1 or random_walk
  # random_intercepts: [vessel]
  # random_slopes: {vessel: [depth]} ## slopes that vary among the levels of a column
  # parts: {positive: {spatial: false}} ## with a delta family, keys for one of its two parts
  # density_dependence: temporal_effect ## or two_stage or lagrange
