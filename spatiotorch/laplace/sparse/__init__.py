"""The engine for latent values with a sparse precision.
May import the shared files of `laplace`, but not `dense`."""
