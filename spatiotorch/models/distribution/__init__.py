"""The tables and figures of a run. Each model type lists its own in the module of its name."""
