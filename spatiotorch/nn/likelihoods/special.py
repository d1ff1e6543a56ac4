"""Special functions, draws and starting values that several families share."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import special
from torch import Tensor

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)

# Stirling's series, as (power of 1 / x, coefficient). From STIRLING_FROM upwards it is exact to rounding.
STIRLING = ((1, 1 / 12), (3, -1 / 360), (5, 1 / 1260), (7, -1 / 1680), (9, 1 / 1188))
STIRLING_FROM = 16.0


def stirling_tail(x: Tensor, order: int = 0) -> Tensor:
    """lgamma(x) - (x - 1/2) log x + x - log √(2π), or its derivative of that order, for x >= STIRLING_FROM."""
    inverse = x.reciprocal()
    square, total = inverse * inverse, torch.zeros_like(x)
    for power, coefficient in reversed(STIRLING):
        total = total * square + coefficient * math.prod(-power - i for i in range(order))
    return total * inverse ** (order + 1)


def log_rising(r: Tensor, y: Tensor | float) -> Tensor:
    """log(Γ(r + y) / (Γ(r) r^y)), which tends to zero as r grows and stays accurate there."""
    large = r >= STIRLING_FROM
    low, high = torch.where(large, 1.0, r), torch.where(large, r, STIRLING_FROM)
    direct = torch.lgamma(low + y) - torch.lgamma(low) - y * low.log()
    series = (high + y - 0.5) * torch.log1p(y / high) - y + stirling_tail(high + y) - stirling_tail(high)
    return torch.where(large, series, direct)


def gamma_cdf(shape: np.ndarray, x: np.ndarray) -> np.ndarray:
    """P(Gamma(shape) <= x), for arrays of one size.

    SciPy cuts its series short in the lower tail of a large shape (4% off at 1e7), where the leading terms of Temme's
    uniform expansion are good to 1e-9 of the value.
    """
    result = np.asarray(special.gammainc(shape, x))
    tail = (shape > 2e5) & (x > shape / 2) & (x < shape - 4 * np.sqrt(shape))
    a = shape[tail]
    shortfall = x[tail] / a - 1
    z = -np.sqrt(2 * a * (shortfall - np.log1p(shortfall)))
    result[tail] = special.ndtr(z) + np.exp(-z * z / 2 - LOG_ROOT_TWO_PI) * (1 / z - 1 / (shortfall * np.sqrt(a)))
    return result


def on_host(function: Callable[..., np.ndarray], *arguments: Tensor) -> Tensor:
    """A NumPy or SciPy function of broadcast tensors, returned on their device, without a gradient."""
    arrays = np.broadcast_arrays(*(argument.detach().cpu().numpy() for argument in arguments))
    return torch.as_tensor(function(*arrays), dtype=torch.float64).to(arguments[0].device)


def draw_normal(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def draw_gamma(shape: Tensor, like: Tensor, generator: torch.Generator) -> Tensor:
    """Gamma draws of unit scale. `torch.distributions.Gamma` calls the same function, but takes no generator."""
    return torch._standard_gamma(shape.expand_as(like).contiguous(), generator=generator)


def spread(values: Tensor) -> float:
    """The standard deviation, or 1 where the values show none."""
    sd = float(values.std()) if values.numel() > 1 else 0.0
    return sd if sd > 0 else 1.0


def smoothed_log(y: Tensor) -> Tensor:
    """The log of a response moved halfway to its mean, which is finite at zeros and follows the response's units."""
    mean = float(y.mean())
    return torch.log((y + (mean if mean > 0 else 1 / max(len(y), 1))) / 2)
