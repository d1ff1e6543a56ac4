"""The values that a family can take, and the message for a response outside them."""

from collections.abc import Callable
from enum import Enum

import numpy as np
import pandas as pd

from spatiotorch.errors import InputError
from spatiotorch.messages import listing
from spatiotorch.tables import describe_rows


class Support(Enum):
    """A set of responses. Each value reads as the end of "takes only ..."."""

    REAL = "finite numbers"
    NON_NEGATIVE = "numbers that are zero or more"
    POSITIVE = "numbers above zero"
    COUNT = "whole numbers that are zero or more"
    PROPORTION = "proportions strictly between 0 and 1"

    def _contains(self, y: np.ndarray) -> np.ndarray:
        tests: dict[Support, Callable[[], np.ndarray | bool]] = {
            Support.REAL: lambda: True,
            Support.NON_NEGATIVE: lambda: y >= 0,
            Support.POSITIVE: lambda: y > 0,
            Support.COUNT: lambda: (y >= 0) & (y == np.round(y)),
            Support.PROPORTION: lambda: (y > 0) & (y < 1),
        }
        return np.isfinite(y) & tests[self]()

    def _remedy(self, y: np.ndarray) -> str:
        """What to do about a response `y` that is not all inside this set."""
        if not np.isfinite(y).all():
            return "Fill in or remove the rows whose response is missing or infinite."
        if (y < 0).any():
            return "If they are codes for a missing value, remove those rows; if real, use gaussian or student_t."
        if self is Support.COUNT:
            return (
                "Give the raw counts, with the effort as an offset (or as `trials` for the binomial), "
                "or use tweedie or delta_gamma for weights and densities."
            )
        if self is Support.PROPORTION:
            if (y > 1).any():
                return "Divide percentages by 100, or use gamma or tweedie for amounts with no upper limit."
            return "For exact zeros and ones, give the number of successes to binomial, with `trials`."
        return "Use a family that takes zeros: tweedie, delta_gamma or delta_lognormal."


def refuse_rows(table: pd.DataFrame, bad: np.ndarray, values: np.ndarray, problem: str, remedy: str) -> None:
    """If any row is `bad`, raise an error with those rows and their first few distinct values."""
    if bad.any():
        shown = listing([f"{value:.15g}" for value in pd.unique(values[bad])])
        raise InputError(f"{problem}, but holds {shown} in {describe_rows(table, bad)}. {remedy}")
