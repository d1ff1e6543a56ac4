"""Terms, each of which turns the rows of a table into a part of a predictor.
May import the rest of `nn`."""
