"""The readers of each file format, and the parsing of cells.
May import the rest of `tables`."""
