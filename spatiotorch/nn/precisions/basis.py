"""Gaussian processes as sums of fixed functions with independent weights: g_l(x) = Σ_m φ_m(x) w_lm.

For the stationary kernels the φ are the sines that vanish at the ends of an interval of half-width H about the data,

    φ_m(x) = sin(ω_m (x - centre + H)) / √H,    ω_m = π m / 2H,

and var w_lm is the kernel's spectral density at ω_m (Solin and Särkkä 2020). Several inputs take all products of their
sines. For the linear, quadratic, categorical and constant kernels the sum is exact.

As a length-scale grows past H the sines lose the whole process, which should tend to a straight line. So a single input
also has the functions 1 and (x - centre) / H, with the variances of level and slope that the sines lose at the centre.
By the method of images those are -2 Σ (-1)ⁿ k(2nH) and 2H² Σ k''(2nH), over n ≥ 1.
"""

import math
from typing import final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from scipy import special
from torch import Tensor

from spatiotorch.errors import InputError, TooLargeError
from spatiotorch.linalg import Pattern
from spatiotorch.nn.kernels.inputs import STATIONARY, Inputs, between, features, length_scales
from spatiotorch.nn.kernels.species import Sharing
from spatiotorch.nn.precisions.coregionalised import Coregionalised
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.tables import describe_rows

MAX_FUNCTIONS = 2000
# Correlated components take this share of their mean spectrum. Without it their variances at one frequency can differ
# by more than float64 holds, and the precision, which mixes them, loses the smaller.
BLEND = 1e-4
# The least variance of a weight, as a share of the process's, which keeps its precision finite.
FLOOR = 1e-12
# The share of a process's variance that may lie above the highest frequency before the fit is failed.
MOST_LOST = 0.1
# The same for the share below the lowest frequency, where there are several inputs and so no line to take it.
MOST_LOST_BELOW = 0.5
# From a length-scale of this many half-widths on, the sines keep nothing of an rbf kernel.
_LONGEST = 8


@final
class BasisComponents(Coregionalised):
    frequencies: Tensor

    def __init__(self, inputs: Inputs, size: int, boundary: float, sharing: Sharing) -> None:
        super().__init__(sharing)
        if not isinstance(size, int) or size < 2 or not 1 < boundary < math.inf:
            raise InputError(
                f"A basis needs a whole `size` of 2 or more and a `boundary` above 1, but has {size} and {boundary}."
            )
        self.inputs, self._size, self._boundary = inputs, size, boundary
        self._is_stationary = inputs.kernel in STATIONARY
        self._has_line = self._is_stationary and len(inputs.names) == 1
        if self._is_stationary and size ** len(inputs.names) > MAX_FUNCTIONS:
            raise TooLargeError(
                f"{size} functions for each of {inputs.names} make {size ** len(inputs.names):,} in all; the limit is "
                f"{MAX_FUNCTIONS:,}. Use fewer, a term for each input, or for space a field on a mesh."
            )
        self._levels = IID(inputs.names[0]) if inputs.kernel == "categorical" else None
        self.register_buffer("frequencies", torch.zeros(0, dtype=torch.float64), persistent=False)

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.inputs.columns, *self.sharing.columns)

    def covers(self, table: pd.DataFrame) -> bool:
        if self._levels is None:
            return True
        own = self.sharing.codes(table) >= 0
        return not own.any() or self._levels.covers(table[own])

    def extend(self, table: pd.DataFrame) -> None:
        if self._levels is not None and not self.covers(table):
            self._levels.extend(table[self.sharing.codes(table) >= 0])
            self._inner = self._levels.pattern
            self._index()

    def concerns(self) -> list[str]:
        if not self._is_stationary:
            return []
        every = self.length_scale.value.detach().cpu().numpy().reshape(-1, len(self.inputs.names))
        scales, longest = every.min(axis=0), every.max(axis=0)
        reach = scales * math.pi * (self._size + 0.5) / (2 * self._half_width)
        # The spectrum of the rbf kernel is a normal density, and that of the Matérn a Student's t.
        lost = 2 * (special.ndtr(-reach) if self.inputs.kernel == "rbf" else special.stdtr(3, -reach))
        concerns = [
            f"The length-scale {scale:.3g} of '{name}' is too short for {self._size} basis functions, which miss "
            f"{share:.0%} of its variance. Use more functions."
            for name, scale, share in zip(self.inputs.names, scales, lost, strict=True)
            if share > MOST_LOST
        ]
        below = _lost_line(str(self.inputs.kernel), torch.as_tensor(longest / self._half_width))[:, 0].tolist()
        return concerns + [
            f"The length-scale {scale:.3g} of '{name}' is too long for its basis functions, which miss {share:.0%} of "
            "its variance. Use a larger `boundary`, or a term for each input."
            for name, scale, share in zip(self.inputs.names, longest, below, strict=True)
            if share > MOST_LOST_BELOW and not self._has_line
        ]

    def _learn(self, table: pd.DataFrame, own: np.ndarray) -> None:
        inputs = self.inputs
        inputs.learn(table, own)
        if self._levels is not None:
            self._levels.setup(table[own])
        if self._is_stationary:
            self._centre = (inputs.lower + inputs.upper) / 2
            self._half_width = self._boundary * (inputs.upper - inputs.lower) / 2
            orders = np.indices([self._size] * len(inputs.names)).reshape(len(inputs.names), -1).T + 1
            self.frequencies = torch.as_tensor(math.pi * orders / (2 * self._half_width))
            shortest = np.maximum(inputs.shortest, 1.5 * self._half_width / self._size)
            self.span = shortest, np.maximum(inputs.longest, shortest)
            self.length_scale = length_scales(self.species.for_components(inputs.names), between(*self.span))
        count = self._project(table[own].iloc[:1]).shape[1]
        self._inner = Pattern(count, np.arange(count), np.arange(count))

    def _project(self, table: pd.DataFrame) -> sp.csr_matrix:
        if self._levels is not None:
            return self._levels.project(table)
        values = self.inputs(table)
        if not self._is_stationary:
            return sp.csr_matrix(features(str(self.inputs.kernel), torch.as_tensor(values)).numpy())
        self._refuse_far_rows(table, values)
        functions = np.ones((len(table), 1))
        for shifted, half in zip((values - self._centre + self._half_width).T, self._half_width, strict=True):
            sines = np.sin(np.outer(shifted, np.arange(1, self._size + 1)) * (math.pi / (2 * half))) / math.sqrt(half)
            functions = (functions[:, :, None] * sines[:, None]).reshape(len(table), -1)
        if self._has_line:
            functions = np.column_stack([functions, np.ones(len(table)), (values - self._centre) / self._half_width])
        return sp.csr_matrix(functions)

    def _refuse_far_rows(self, table: pd.DataFrame, values: np.ndarray) -> None:
        """Towards the ends of its interval the process is falsely certain to be zero."""
        limits = self._half_width * (1 + 1 / self._boundary) / 2
        for name, x, centre, limit in zip(self.inputs.names, values.T, self._centre, limits, strict=True):
            if (far := np.abs(x - centre) > limit).any():
                raise InputError(
                    f"'{name}' is outside {centre - limit:.4g} to {centre + limit:.4g}, where its basis functions "
                    f"hold, in {describe_rows(table, far)}. Leave those rows out, or fit with a larger `boundary`."
                )

    def _entries(self) -> pd.DataFrame:
        if self._levels is not None:
            return self._levels.entries()
        return pd.DataFrame({"function": range(1, self._inner.size + 1)})

    def _variances(self) -> Tensor:
        """Of the weights: shape (components, functions)."""
        if not self._is_stationary:
            return self.frequencies.new_ones(self.species.rank, self._inner.size)
        d = len(self.inputs.names)
        scales = self.length_scale.value.reshape(-1, d)
        squared = scales.square() @ self.frequencies.square().T
        if self.inputs.kernel == "rbf":
            density = (2 * math.pi) ** (d / 2) * torch.exp(-squared / 2)
        else:
            constant = (4 * math.pi) ** (d / 2) * math.gamma(1.5 + d / 2) / math.gamma(1.5) * 3**1.5
            density = constant * (3 + squared) ** -(1.5 + d / 2)
        density = density * scales.log().sum(1, keepdim=True).exp() + FLOOR * float(self._half_width.prod())
        if self._has_line:
            line = _lost_line(str(self.inputs.kernel), scales[:, 0] / float(self._half_width[0]))
            density = torch.cat([density, line + FLOOR], dim=1)
        return density + BLEND * (density.mean(0) - density) if self.species.correlated else density

    def _values(self) -> Tensor:
        return 1 / self._variances()

    def _logdet(self) -> Tensor:
        return -self._variances().log().sum()

    def _solve(self, b: Tensor, root: bool) -> Tensor:
        return b * self._variances()[:, :, None] ** (0.5 if root else 1)


def _lost_line(kernel: str, scales: Tensor) -> Tensor:
    """The variances of level and slope that the sines lose, shape (scales, 2), for length-scales in half-widths."""
    if kernel == "rbf":
        images = torch.arange(1, 4 * _LONGEST + 1, dtype=scales.dtype, device=scales.device)
        squared = (2 * images / scales.clamp_max(_LONGEST)[:, None]).square()
        k = torch.exp(-squared / 2)
        level, slope = 2 * (k[:, ::2] - k[:, 1::2]).sum(1), 2 * ((squared - 1) * k).sum(1)
    else:
        # The sums are geometric.
        t = 2 * math.sqrt(3) / scales
        q, rest = torch.exp(-t), -torch.expm1(-t)
        level, slope = 2 * q / (1 + q) * (1 + t / (1 + q)), 6 * q / rest * (t / rest - 1)
    return torch.stack([level, slope / scales.square()], dim=1)
