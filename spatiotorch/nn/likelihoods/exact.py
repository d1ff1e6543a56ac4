"""Observations without error: y equals the predictor."""

from typing import final

import torch
from torch import Tensor

from spatiotorch.nn.likelihoods.base import Likelihood


@final
class Exact(Likelihood):
    """Each observation fixes the one latent value that its row points at; the others are integrated out."""

    def log_prob(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        """Zero: the density of an exact observation is that of its latent value, which the precision gives."""
        return 0 * eta

    def start(self, y: Tensor, **extra: Tensor) -> Tensor:
        return y

    def predictor_scale(self, y: Tensor, **extra: Tensor) -> float:
        return float(y.std(correction=0)) or 1.0

    def mean(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return eta

    def variance(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return torch.zeros_like(eta)

    def sample(self, eta: Tensor, generator: torch.Generator, **extra: Tensor) -> Tensor:
        return eta
