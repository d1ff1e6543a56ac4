"""Covariance functions, and correlations among species, for Gaussian processes.
May import the rest of `nn`, and GPyTorch."""
