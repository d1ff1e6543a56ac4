# The cohort model of Thorson (2025) on simulated catches at age, made by scripts/example_data/graphical.py.
# The true paths are 0.7 along cohorts and 0.2 along years.
data: {path: data/graphical_ages.csv}
model:
  type: graphical
  formula: count ~ 0 + C(age)
  family: poisson
  axes: {age: ordered, year: ordered}
  paths:
    cohort: {age: lag, year: lag}
    year: {year: lag}
