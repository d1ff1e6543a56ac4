# The density of one species in space and time.
model:
  type: distribution
  formula: density ~ 0 + C(year) + poly(log(depth), 2)      # s(depth) is a smooth
  family: tweedie                     # or poisson, nbinom2, binomial, gaussian, delta_gamma and others
  # offset: log(area_swept)           # left out of the index and of the grid's predictions
  # weights: quality                  # multiplies each row's log-likelihood
  coordinates: [x, y]
  # crs: EPSG:32609                   # if the coordinates are longitude and latitude: the projection to use
  time: year
  # extra_times: [2020]               # unsampled times to predict
  mesh: {cutoff: 10}                  # the least distance between vertices; or {knots: 200}
  spatial: true                       # a field that is the same at every time
  spatiotemporal: iid                 # a field for each time: iid, ar1, random_walk or none
  # share_range: false                # give the spatio-temporal field a range of its own
  # anisotropy: true                  # let the range depend on direction
  # spatially_varying: [center(year)] # coefficients that vary in space; this one gives local trends
  # time_varying: [log(depth)]        # coefficients that vary in time
  # random_intercepts: [vessel]
  # density_dependence: temporal_effect   # or two_stage or lagrange
