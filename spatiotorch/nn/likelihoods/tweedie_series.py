"""The Tweedie series: y f(y) at mean y, for y > 0, as the sum over the number of clumps j = 1, 2, ... of exp(t_j).

With λ = y^(2 - power) / (dispersion (2 - power)), s = log λ and α = (2 - power) / (power - 1),

    t_j = (1 + α)(j s - λ) + j α log α - lgamma(j + 1) - lgamma(j α)
        = -(1 + α)(j log(j / λ) - j + λ) + log(√α / 2π) - δ(j) - δ(j α),

where δ is the remainder of Stirling's formula. The terms form a bell around j = λ with variance λ / (1 + α)
(Dunn and Smyth 2005). Rows with a small λ use the first form and share tables indexed by j. Rows with a large λ use
the second, which has no cancellation, at a fixed number of nodes: a bell's sum equals its trapezoid rule with step h
to within exp(-2 π² variance / h²). So no row costs more than a few hundred terms, whatever the parameters.

Derivatives are moments under the weights exp(t_j): ∂ log Σ = E ∂t and ∂² log Σ = E ∂²t + Cov ∂t. Each method returns
shape (6, rows): the log sum and its derivatives in s, α, (s, s), (s, α) and (α, α).
"""

import math
from dataclasses import dataclass
from typing import final

import torch
from torch import Tensor

from spatiotorch.errors import NumericalError
from spatiotorch.nn.likelihoods.special import LOG_ROOT_TWO_PI, STIRLING_FROM, stirling_tail

_NEGLIGIBLE = 37.0  # Terms this far below the largest, on the log scale, are lost in rounding.
_BANDS = (1.0, 4.0, 15.0, 50.0, 150.0)  # Upper limits of λ for the rows that share a window of terms.
_PIVOT = 4.5  # Moments are taken about this s, near the last band, where they would otherwise cancel most.
_NODES = 16  # On each side of a large λ: over ten standard deviations, and still above j = 0 from the last band on.
_CHUNK = 4096  # Rows at a time, which bounds the memory and keeps the terms in cache.
_DEVICE_CHUNK = 65_536
_MOST_CLUMPS = 1e20
_SHAPES = (1e-12, 1e9)


@dataclass(frozen=True)
class _Catches:
    """The positive entries of a response, in increasing order."""

    y: Tensor
    rows: Tensor
    log: Tensor
    bands: Tensor  # the log of `_BANDS`, on the same device


@final
class TweedieSeries:
    """The Tweedie log density at mean y, twice differentiable in the parameters; zero where y is zero.

    It remembers the order of the last response and the last sums, and compares values before it uses either.
    """

    def __init__(self) -> None:
        self._last: tuple[_Catches, tuple[float, float], Tensor] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # Copies and pickles of a model should not carry the data along.
        return TweedieSeries, ()

    def __call__(self, y: Tensor, dispersion: Tensor, power: Tensor) -> Tensor:
        flat, last = y.detach().reshape(-1), self._last
        if last is not None and (last[0].y.device, last[0].y.shape) != (flat.device, flat.shape):
            last = None
        catches = _sort(flat) if last is None else last[0]
        exponent = 2 - power
        s = exponent * catches.log - torch.log(dispersion * exponent)
        shape = exponent / (power - 1)
        # All that the host needs comes in one read.
        known = torch.stack([(catches.y == flat).all(), dispersion.detach().reshape(()), power.detach().reshape(())])
        ends = [torch.searchsorted(s.detach(), catches.bands), s.detach()[:1], s.detach()[-1:]]
        is_same, *numbers = torch.cat([known, *ends]).tolist()
        if last is not None and not is_same:
            self._last = None
            return self(y, dispersion, power)
        key = (numbers[0], numbers[1])
        sums = last[2] if last is not None and last[1] == key else _sums(s.detach(), key, numbers[2:])
        if not torch.is_inference_mode_enabled():
            self._last = (catches, key, sums)
        value, d_s, d_a, d_ss, d_sa, d_aa = sums
        value = value - catches.log
        if s.requires_grad:
            # A Taylor polynomial in steps that are exactly zero hands autograd the first two derivatives.
            ds, da = s - s.detach(), shape - shape.detach()
            value = value.addcmul(ds, d_s.addcmul(ds, d_ss / 2).addcmul(da, d_sa)).addcmul(
                da, d_a.addcmul(da, d_aa / 2)
            )
        return torch.zeros_like(flat).index_copy(0, catches.rows, value).reshape(y.shape)


def _sort(y: Tensor) -> _Catches:
    rows = (y > 0).nonzero()[:, 0]
    values, order = y[rows].sort()
    return _Catches(y.clone(), rows[order], values.log(), y.new_tensor(_BANDS).log())


def _sums(s: Tensor, parameters: tuple[float, float], extent: list[float]) -> Tensor:
    """`extent` has where each band ends among the rows, and then the least and the greatest s."""
    if not len(s):
        return s.new_zeros(6, 0)
    ends, (least, most) = list(map(int, extent[:-2])), extent[-2:]
    shape = (2 - parameters[1]) / (parameters[1] - 1) if parameters[1] > 1 else math.inf
    if not (_SHAPES[0] < shape < _SHAPES[1] and math.isfinite(least) and most < math.log(_MOST_CLUMPS)):
        raise NumericalError(
            f"The Tweedie density cannot be evaluated at dispersion {parameters[0]:g} and power {parameters[1]:.15g}."
        )
    few, many = s[: ends[-1]], s[ends[-1] :]
    parts = [_by_table(few, shape, ends, math.exp(most))] if len(few) else []
    if len(many):
        parts += [_by_nodes(chunk, shape) for chunk in many.split(_CHUNK if s.is_cpu else _DEVICE_CHUNK)]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def _window(low: float, high: float, shape: float) -> slice:
    """Positions in the tables of every term that matters for some λ in [low, high], by Bernstein's inequality."""
    drop = _NEGLIGIBLE / (1 + shape)
    first = low - math.sqrt(2 * drop * low)
    last = high + drop / 3 + math.sqrt(drop**2 / 9 + 2 * drop * high)
    return slice(max(math.floor(first) - 2, 0), math.ceil(last) + 1)


def _tables(shape: float, bands: list[tuple[float, float]], device: torch.device) -> list[Tensor]:
    """For each band of λ, rows over its window of j: t_j's slope in s, its constant, and the moments to take."""
    j = torch.arange(1, _window(0.0, bands[-1][1], shape).stop + 1, dtype=torch.float64)
    shapes = j * shape
    constant = shapes * math.log(shape) - torch.lgamma(j + 1) - torch.lgamma(shapes)
    slope = j * (math.log(shape) + 1 + _PIVOT - torch.digamma(shapes))
    bend = j / shape - j * j * torch.special.zeta(2.0, shapes)
    plain, tables = torch.stack([(1 + shape) * j, constant, torch.ones_like(j), j, slope]), []
    for low, high in bands:
        window = _window(low, high, shape)
        # Second moments are taken about the middle of the band: about zero, rounding would swamp a narrow bell's.
        near = plain[3:, window] - plain[3:, int((low + high) / 2), None]
        tables.append(torch.cat([plain[:, window], near, near[0] * near, (near[1] * near[1] + bend[window])[None]]))
    return list(torch.cat(tables, 1).to(device).split([table.shape[1] for table in tables], 1))


def _by_table(s: Tensor, shape: float, ends: list[int], largest: float) -> Tensor:
    bands, chunk = list(zip((0.0, *_BANDS), _BANDS, (0, *ends), ends, strict=False)), _CHUNK
    if not s.is_cpu:
        # A device prefers arithmetic to calls, and the lowest bands lose no digits by sharing a window.
        bands, chunk = [(0.0, _BANDS[2], 0, ends[2]), *bands[3:]], _DEVICE_CHUNK
    bands = [(low, min(high, largest), begin, end) for low, high, begin, end in bands if begin < end]
    peaks, totals = [], []
    for (_, _, begin, end), table in zip(bands, _tables(shape, [band[:2] for band in bands], s.device), strict=True):
        for first in range(begin, end, chunk):
            terms = torch.addcmul(table[1, :, None], table[0, :, None], s[first : min(first + chunk, end)])
            peaks.append(terms.amax(0))
            # exp is many times slower where it underflows.
            totals.append(table[2:] @ terms.sub_(peaks[-1]).clamp_min_(-100.0).exp_())
    total = torch.cat(totals, 1)
    mean_j, mean_slope, near_j, near_slope, near_jj, near_j_slope, near_square = total[1:] / total[0]
    variance, covariance = near_jj - near_j * near_j, near_j_slope - near_j * near_slope
    clumps = s.exp()
    lever = s - _PIVOT
    excess, joint = mean_j - clumps, lever * variance + covariance
    return torch.stack(
        [
            torch.cat(peaks) + total[0].log() - (1 + shape) * clumps,
            (1 + shape) * excess,
            lever * mean_j - clumps + mean_slope,
            (1 + shape) ** 2 * variance - (1 + shape) * clumps,
            excess + (1 + shape) * joint,
            lever * (joint + covariance) + near_square - near_slope * near_slope,
        ]
    )


def _by_nodes(s: Tensor, shape: float) -> Tensor:
    clumps = s.exp()
    step = (torch.sqrt(clumps / (1 + shape)) / 1.5).clamp_min(1.0)
    # A bell too narrow to pass for a curve is summed at the whole numbers themselves.
    centre = torch.where(step > 1, 0.0, clumps.round() - clumps)
    excess = centre + step * torch.arange(-_NODES, _NODES + 1, dtype=s.dtype, device=s.device)[:, None]
    j = clumps + excess
    deviance = _half_deviance(j, clumps, excess)
    remainder, remainder_slope, remainder_bend = _stirling_remainder(j * shape)
    terms = -(1 + shape) * deviance - stirling_tail(j) - remainder
    weights = terms.softmax(0)

    def mean(values: Tensor) -> Tensor:
        return (weights * values).sum(0)

    by_s, by_a = (1 + shape) * excess, 0.5 / shape - deviance - j * remainder_slope
    d_s, d_a = mean(by_s), mean(by_a)
    by_s, by_a = by_s - d_s, by_a - d_a
    return torch.stack(
        [
            terms.logsumexp(0) + step.log() + 0.5 * math.log(shape) - 2 * LOG_ROOT_TWO_PI,
            d_s,
            d_a,
            mean(by_s * by_s) - (1 + shape) * clumps,
            mean(by_s * by_a + excess),
            mean(by_a * by_a - j * j * remainder_bend) - 0.5 / shape**2,
        ]
    )


def _half_deviance(j: Tensor, clumps: Tensor, excess: Tensor) -> Tensor:
    """j log(j / λ) - j + λ = (j - λ) v + 2 j (atanh v - v), with v = (j - λ) / (j + λ), by its series for a small v."""
    v = excess / (j + clumps)
    square = v * v
    series = v * square * (1 / 3 + square * (1 / 5 + square * (1 / 7 + square * (1 / 9 + square / 11))))
    return excess * v + 2 * j * torch.where(square < 1e-3, series, v.atanh() - v)


def _stirling_remainder(x: Tensor) -> list[Tensor]:
    """δ(x) and its first two derivatives, for any x > 0."""
    orders = [stirling_tail(x, order) for order in range(3)]
    small = x < STIRLING_FROM
    # A mask would make a device's host wait, and on the CPU these functions are too slow to waste.
    low = x[small] if x.is_cpu else x
    exact = [
        torch.lgamma(low) - (low - 0.5) * low.log() + low - LOG_ROOT_TWO_PI,
        torch.digamma(low) - low.log() + 0.5 / low,
        torch.special.zeta(2.0, low) - 1 / low - 0.5 / low**2,
    ]
    pairs = zip(orders, exact, strict=True)
    return [tail.masked_scatter(small, own) if x.is_cpu else torch.where(small, own, tail) for tail, own in pairs]
