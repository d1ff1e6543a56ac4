"""Models that a user's own Python file builds.
Imports no other model type."""
