"""The distribution of a response whose predictors are normal: p(y) = ∫ p(y | f) N(f; m, V) df, and its moments.

`mean` has shape (rows, k) and `covariance` (rows, k, k), as `Posterior.predictors` gives them. With f = m + L z and
L Lᵀ = V, the integral is over a standard normal z. A count of thousands is far narrower than N(m, V), and a zero cuts
it off on one side, so no fixed rule will do. The trapezoid rule is taken in t, where

    z = ẑ + 2 s sinh(t)

along each principal axis of the integrand at its mode ẑ, and s is its width there. The nodes are close at the mode and
still reach both tails. Their spacing is halved, row by row, until the result stops changing.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from spatiotorch.errors import SpatiotorchWarning
from spatiotorch.linalg import eigh
from spatiotorch.nn.likelihoods.base import Likelihood, as_eta
from spatiotorch.nn.likelihoods.densities import expected_response
from spatiotorch.nn.likelihoods.exact import Exact

Extras = Mapping[str, Tensor]

# The change in a last halving. The rule converges geometrically, so what is left is far smaller.
_TOLERANCE = 1e-6
_FIRST_INTERVALS = 16
_MOST_NODES = 300_000
_VALUES_AT_ONCE = 250_000
# Standard deviations, past which the normal density is under 1e-17 of its peak.
_TAIL = 9.0
_NEWTON_STEPS = 200


def row_slopes(likelihood: Likelihood, y: Tensor, predictors: Tensor, extras: Extras) -> tuple[Tensor, Tensor]:
    """The gradient (rows, k) and curvature (rows, k, k) of -log p(y | predictors)."""
    n, k = predictors.shape
    gradient, curvature = likelihood.derivatives(y, as_eta(predictors), **extras)
    return gradient.reshape(n, k), curvature.reshape(n, k, k)


@torch.no_grad()
def log_predictive_density(
    likelihood: Likelihood, y: Tensor, mean: Tensor, covariance: Tensor, extras: Extras
) -> Tensor:
    """log p(y) for each row."""
    if isinstance(likelihood, Exact):
        variance = covariance[:, 0, 0]
        return -((y - mean[:, 0]).square() / variance + torch.log(2 * math.pi * variance)) / 2
    root = _root(covariance)
    centre, curvature = _mode(likelihood, y, mean, root, extras)
    sharpness, axes = _principal(curvature)
    rule = _Rule(mean, root @ axes, _times(axes.mT, centre), sharpness.rsqrt(), centre.norm(dim=1) + _TAIL)

    def integral(rows: Tensor, eta: Tensor, log_weights: Tensor) -> Tensor:
        kernel = likelihood.kernel(y[rows], eta, **_taken(extras, rows))
        # Far out in a tail, an overflow may leave inf - inf where the density is zero.
        return torch.where(kernel.isnan(), -torch.inf, kernel + log_weights).logsumexp(0)[:, None]

    return rule.refined(integral, torch.ones_like)[:, 0] + likelihood.normaliser(y, **extras)


@torch.no_grad()
def predictive_moments(
    likelihood: Likelihood, mean: Tensor, covariance: Tensor, extras: Extras
) -> tuple[Tensor, Tensor]:
    """The mean and variance of each row's response."""
    root = _root(covariance)
    # Under a log link, the square of the mean has its weight this far from the centre.
    shift = 2 * root.abs().sum((1, 2))
    rule = _Rule(mean, root, torch.zeros_like(mean), torch.ones_like(mean), _TAIL + shift.clamp_max(3 * _TAIL))

    def integral(rows: Tensor, eta: Tensor, log_weights: Tensor) -> Tensor:
        own, weights = _taken(extras, rows), log_weights.softmax(0)
        expected = expected_response(likelihood, eta, own)
        first = (weights * expected).sum(0)
        return torch.stack([first, (weights * (likelihood.variance(eta, **own) + (expected - first) ** 2)).sum(0)], 1)

    def size(moments: Tensor) -> Tensor:
        first, variance = moments.unbind(1)
        return torch.stack([first.abs() + 1e-6 * variance.sqrt(), variance + (1e-9 * first) ** 2], 1)

    first, variance = rule.refined(integral, size).unbind(1)
    return first, variance


@dataclass(frozen=True)
class _Rule:
    """Nodes of f = mean + root @ z, with each axis of z from `centre` - `reach` to `centre` + `reach`."""

    mean: Tensor
    root: Tensor
    centre: Tensor
    width: Tensor
    reach: Tensor

    def refined(self, integral: Callable[[Tensor, Tensor, Tensor], Tensor], size: Callable[[Tensor], Tensor]) -> Tensor:
        """`integral(rows, eta, log_weights)` for all rows, once its change is small against `size` of it."""
        rows, intervals = torch.arange(len(self.mean), device=self.mean.device), _FIRST_INTERVALS
        result = self._apply(integral, rows, intervals)
        while len(rows) and (2 * intervals + 1) ** self.mean.shape[1] <= _MOST_NODES:
            intervals *= 2
            finer = self._apply(integral, rows, intervals)
            unsettled = ((finer - result[rows]).abs() > _TOLERANCE * size(finer)).any(1)
            result, rows = result.index_copy(0, rows, finer), rows[unsettled]
        if len(rows):
            warnings.warn(
                f"The integral over the predictors did not reach an accuracy of {_TOLERANCE:g} in {len(rows):,} rows. "
                "Look for observations that the model finds all but impossible.",
                SpatiotorchWarning,
                stacklevel=4,
            )
        return result

    def _apply(self, integral: Callable[[Tensor, Tensor, Tensor], Tensor], rows: Tensor, intervals: int) -> Tensor:
        k = self.mean.shape[1]
        line = torch.linspace(-1, 1, intervals + 1, dtype=torch.float64)
        lattice = torch.cartesian_prod(*[line] * k).reshape(-1, 1, k).to(self.mean.device)
        parts = []
        for part in rows.split(max(1, _VALUES_AT_ONCE // len(lattice))):
            stretch = 2 * self.width[part]
            end = torch.asinh(self.reach[part, None] / stretch)
            t = lattice * end
            z = self.centre[part] + stretch * t.sinh()
            spacing = t.cosh() * (stretch * end * 2 / intervals / math.sqrt(2 * math.pi))
            eta = as_eta(self.mean[part] + _times(self.root[part], z))
            parts.append(integral(part, eta, (spacing.log() - z.square() / 2).sum(-1)))
        return torch.cat(parts)


def _mode(likelihood: Likelihood, y: Tensor, mean: Tensor, root: Tensor, extras: Extras) -> tuple[Tensor, Tensor]:
    """The z that minimises |z|² / 2 - log p(y | mean + root @ z), and the likelihood's curvature in z there."""

    def loss(z: Tensor) -> Tensor:
        return z.square().sum(1) / 2 - likelihood.kernel(y, as_eta(mean + _times(root, z)), **extras)

    z = torch.zeros_like(mean)
    value, limit = loss(z), torch.ones_like(y)
    for _ in range(_NEWTON_STEPS):
        gradient, curvature = row_slopes(likelihood, y, mean + _times(root, z), extras)
        gradient, curvature = z + _times(root.mT, gradient), root.mT @ curvature @ root
        sharpness, axes = _principal(curvature)
        step = _times(axes, _times(axes.mT, gradient) / sharpness)
        # The mode only places the nodes, so a hundredth of the width is near enough.
        if not ((step * gradient).sum(1) > 1e-4).any():
            break
        length = step.norm(dim=1).clamp_min(1e-300)
        taken = torch.minimum(limit, length)
        trial = z - step * (taken / length)[:, None]
        trial_value = loss(trial)
        better = trial_value <= value
        z, value = torch.where(better[:, None], trial, z), torch.where(better, trial_value, value)
        limit = torch.where(better, torch.maximum(limit, 2 * taken), taken / 4)
    return z, curvature


def _principal(curvature: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and axes of I + curvature, taken as no flatter than the normal alone."""
    values, axes = eigh(curvature.nan_to_num(0.0, 1e300, 0.0))
    return 1 + values.clamp_min(0), axes


def _root(covariance: Tensor) -> Tensor:
    """Not a Cholesky factor, as a predictor with no latent values has no variance."""
    values, axes = eigh(covariance)
    return axes * values.clamp_min(0).sqrt()[:, None]


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[..., None, :]).sum(-1)


def _taken(extras: Extras, rows: Tensor) -> dict[str, Tensor]:
    return {name: values[rows] for name, values in extras.items()}
