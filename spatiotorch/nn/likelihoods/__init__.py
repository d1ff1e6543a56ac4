"""Observation families: the distribution of a response given its linear predictors.
May import the parameters of `nn`, but no term or precision."""
