"""Tests that a module of your own inherits: subclass one, give `make`, and run it with pytest or unittest.
May import anything but the command line. Nothing in the library imports it."""

from spatiotorch.testing.likelihood import LikelihoodContract
from spatiotorch.testing.precision import PrecisionContract
from spatiotorch.testing.term import TermContract

__all__ = ["LikelihoodContract", "PrecisionContract", "TermContract"]
