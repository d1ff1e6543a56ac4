"""Wald intervals."""

from statistics import NormalDist

from spatiotorch.errors import InputError


def normal_quantile(level: float) -> float:
    """How many standard errors each side of an estimate an interval of this level reaches."""
    if not 0 < level < 1:
        raise InputError(f"The level of an interval must lie between 0 and 1, such as 0.95, not {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)
