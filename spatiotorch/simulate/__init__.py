"""Simulated responses from any fit, and a simulated survey.
May import `analysis` and what lies below it, but no model type."""
