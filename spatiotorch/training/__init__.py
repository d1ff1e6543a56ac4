"""Fitting a model: `fit`, the Lightning module and TensorBoard.
May import `results` and what lies below it."""
