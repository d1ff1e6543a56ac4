"""The factorization on any other device than the CPU: fronts of like shape in batched dense torch calls.
May import the analysis in `linalg`, and nothing of the compiled factorization."""
