"""Defaults that `fit` and a config's `fit` section share. The section is checked without importing torch."""

MAX_STEPS = 500
