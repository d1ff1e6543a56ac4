"""Joint Gaussian processes of several species (Vanhatalo, Hartmann and Veneranta 2020).
Imports no other model type."""
