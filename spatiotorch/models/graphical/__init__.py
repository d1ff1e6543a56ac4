"""Graphical models (Thorson 2025): paths among variables, times and places.
Imports no other model type."""
