"""Whether Poisson or binomial counts vary more from row to row than the model lets them.

These families have no dispersion, so variation that no term takes up leaves the standard errors too small. If the
model holds, a residual r = y - E y at the mode has a variance of about v (1 - h), for the family's variance v and the
leverage h = v var(f). The test is of

    Σ r² / (v + 1)    against    Σ v (1 - h) / (v + 1),

which is Pearson's but for the 1: that keeps a single count where next to none was expected from deciding it.
"""

import math

import torch
from torch import Tensor

from spatiotorch.nn.likelihoods.base import Likelihood
from spatiotorch.nn.model import Observations

# The excess must both matter (standard errors are then a fifth too small) and be beyond chance, in standard deviations.
MOST_RATIO = 1.5
MOST_DEVIATIONS = 4.0


def variance_parts(likelihood: Likelihood, data: Observations, mode: Tensor, spread: Tensor) -> Tensor:
    """Each row's part of the two sums and of the variance of the first, shape (3, rows), for one predictor."""
    mean, variance = likelihood.mean(mode, **data.extras), likelihood.variance(mode, **data.extras)
    weights = torch.ones_like(mean) if data.weights is None else data.weights
    left = (1 - weights * variance * spread).clamp(0, 1)
    # The last is a bound on the variance of r², since neither family has a fourth cumulant above v.
    parts = [(data.y - mean).square(), variance * left, (2 * variance + 1) * variance * left / (variance + 1)]
    return torch.stack(parts) / (variance + 1)


def excess_variance(parts: Tensor) -> float | None:
    """The ratio of the two sums, if it is too large."""
    seen, expected, scatter = parts.sum(1).tolist()
    is_excess = expected > 0 and seen > MOST_RATIO * expected and seen - expected > MOST_DEVIATIONS * math.sqrt(scatter)
    return seen / expected if is_excess else None
