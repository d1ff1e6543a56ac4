"""The forms of a community's interaction matrix, and the search for its starting values.
May import the rest of `nn`."""
