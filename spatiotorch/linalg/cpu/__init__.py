"""The factorization on the CPU: one compiled pass over the fronts.
May import the analysis in `linalg`, and nothing of the batched factorization."""
