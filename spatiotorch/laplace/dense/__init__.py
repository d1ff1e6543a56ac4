"""The engine for exact Gaussian processes, on a dense covariance.
May import the shared files of `laplace`, but not `sparse`."""
