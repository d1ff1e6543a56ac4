"""Gaussian priors on latent values, each given by a sparse precision matrix.
May import the rest of `nn`."""
