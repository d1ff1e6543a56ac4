"""Analyses that serve any fitted model: indices, effects, residuals, cross-validation and comparison.
May import `config`, `training` and what lies below them, but no model type."""
