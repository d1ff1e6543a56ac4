"""Randomised quantile residuals (Dunn and Smyth 1996): r = Φ⁻¹(P(Y < y) + v P(Y = y)), with v uniform on (0, 1)."""

from collections.abc import Mapping

import torch
from torch import Tensor

from spatiotorch.nn.likelihoods.base import Likelihood

# A probability nearer to 1 rounds to it. The lower tail is cut alike, so that residuals stop at ±8.1.
_EDGE = 2.0**-52


def quantile_residuals(
    likelihood: Likelihood, y: Tensor, eta: Tensor, extras: Mapping[str, Tensor], generator: torch.Generator
) -> Tensor:
    below, up_to = likelihood.cdf_below(y, eta, **extras), likelihood.cdf(y, eta, **extras)
    share = torch.rand(len(below), dtype=torch.float64, generator=generator).to(below.device)
    return torch.special.ndtri((below + share * (up_to - below)).clamp(_EDGE, 1 - _EDGE))
