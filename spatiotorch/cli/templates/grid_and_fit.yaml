# With a grid of cells, the run has an abundance index and predictions on it. Use `grid`, `path` and `area` together.
# grid:
#   path: grid.csv ## the model's coordinates and covariates; repeated for each time if it has none
#   area: area_km2 ## each cell's area: a column, an expression or a number
#   region: stratum ## also give the index for each level of this column

fit:
  # reml: true ## integrate the coefficients out
  # start: {dispersion: 2} ## by the names in parameters.csv, on the natural scale
  # fixed: {dispersion: 2}
  # priors: {dispersion: {half_normal: {sd: 5}}}
  # max_steps: 500

# report:
#   land: coast.shp ## polygons to draw on the maps
