"""Density dependence (Thorson 2022), an option of distribution models.
Imports no other model type."""
