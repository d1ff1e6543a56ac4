"""The optimiser, its starting values and the Hessian of the objective.
May import `laplace` and what lies below it."""
