"""A fitted model: its predictions, grids, table of parameters and saved format.
May import `laplace` and what lies below it, and not `training`."""
