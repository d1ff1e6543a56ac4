"""Path models: their notation, their operators, and the precision that they imply.
May import the rest of `nn`."""
