"""Spline bases in the form of a mixed model (Wood 2017, Generalized Additive Models, sections 5.3 to 5.8).

A basis maps points (rows, dimensions) to columns (rows, size) whose coefficients u have the roughness penalty uᵀu. The
functions that the penalty ignores, constants and straight lines, are left out.

Each comes from a kernel η: f(x) = Σ δ_j η(|x - knot_j|), with Tᵀδ = 0 for T the unpenalised functions at the knots, has
roughness δᵀ E δ, where E is the kernel among the knots.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist
from scipy.special import xlogy

Basis = Callable[[np.ndarray], np.ndarray]

# A thin-plate basis is built on at most this many of the distinct points, as in mgcv.
MAX_KNOTS = 2000
_ROWS_AT_ONCE = 1000


def thin_plate(points: np.ndarray, k: int) -> Basis:
    """The best basis of rank k, unpenalised functions included, in one or two dimensions (Wood 2003)."""
    knots = np.unique(points, axis=0)
    if len(knots) > MAX_KNOTS:
        # RandomState's stream is frozen, so a saved fit gets the same knots under a new NumPy.
        inner = np.random.RandomState(0).choice(np.arange(1, len(knots) - 1), MAX_KNOTS - 2, replace=False)
        knots = knots[np.sort([0, *inner, len(knots) - 1])]
    centre = knots.mean(0)
    # Not a scale for each dimension: distance counts the same in every direction.
    spread = float(np.sqrt(np.mean((knots - centre) ** 2)))
    standard = (knots - centre) / spread
    kernel = _radial(standard, standard)
    # The signs and order of eigenvectors must not differ between the fit and a later load of it.
    if len(knots) <= 5 * k:
        values, vectors = np.linalg.eigh(kernel)
    else:
        values, vectors = eigsh(kernel, k, v0=np.random.RandomState(0).normal(size=len(knots)))
    span = vectors[:, np.argsort(-np.abs(values))[:k]]
    lines = np.column_stack([np.ones(len(knots)), standard])
    weights = _whitened(kernel, span, lines)
    if points.shape[1] == 2:
        return _Surfaces(centre, spread, standard, weights)
    values = kernel @ weights
    # In a product of two bases, any straight line left in one would pass for roughness in both.
    values -= lines @ np.linalg.lstsq(lines, values, rcond=None)[0]
    return _Curves(_cubic_splines(knots[:, 0], values, "natural"))


def cubic(points: np.ndarray, k: int) -> Basis:
    """Natural cubic splines with k knots at the quantiles of the distinct values."""
    return thin_plate(np.quantile(np.unique(points), np.linspace(0, 1, k))[:, None], k)


def cyclic(points: np.ndarray, k: int, lower: float, upper: float) -> Basis:
    """Cubic splines that repeat from `upper` to `lower`, with k knots that include both."""
    knots = np.quantile(np.unique([lower, *points[:, 0], upper]), np.linspace(0, 1, k))
    lag = np.abs(knots[:, None] - knots[:-1]) / (upper - lower)
    # Minus the fourth Bernoulli polynomial, less its constant (Wahba 1990, section 2.1).
    kernel = -((lag * (1 - lag)) ** 2)
    values = kernel[:-1] @ _whitened(kernel[:-1], np.eye(k - 1), np.ones((k - 1, 1)))
    return _Curves(_cubic_splines(knots, np.vstack([values, values[:1]]), "periodic"))


@dataclass(frozen=True)
class _Curves:
    """Cubic splines that go on past their ends as straight lines, unless they are periodic."""

    splines: Any

    def __call__(self, points: np.ndarray) -> np.ndarray:
        x = points[:, 0]
        if self.splines.extrapolate == "periodic":
            return self.splines(x)
        inside = x.clip(self.splines.x[0], self.splines.x[-1])
        return self.splines(inside) + (x - inside)[:, None] * self.splines(inside, 1)


@dataclass(frozen=True)
class _Surfaces:
    centre: np.ndarray
    spread: float
    knots: np.ndarray
    weights: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        # A prediction grid repeats each point for every time.
        distinct, place = np.unique((points - self.centre) / self.spread, axis=0, return_inverse=True)
        parts = np.array_split(distinct, 1 + len(distinct) // _ROWS_AT_ONCE)
        return np.concatenate([_radial(part, self.knots) @ self.weights for part in parts])[place.reshape(-1)]


def _radial(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    distance = cdist(points, knots)
    return distance**3 if points.shape[1] == 1 else xlogy(distance**2, distance)


def _whitened(kernel: np.ndarray, span: np.ndarray, unpenalised: np.ndarray) -> np.ndarray:
    """Columns δ within `span` that have Tᵀδ = 0, roughness 1 and no cross-roughness, the smoothest first."""
    allowed = span @ null_space(unpenalised.T @ span)
    roughness, axes = np.linalg.eigh(allowed.T @ kernel @ allowed)
    if not roughness[0] > 1e-14 * roughness[-1]:
        raise np.linalg.LinAlgError("the knots are too close together")
    weights = (allowed @ axes / np.sqrt(roughness))[:, ::-1]
    return weights * np.where(np.random.RandomState(0).normal(size=len(weights)) @ weights < 0, -1, 1)


def _cubic_splines(knots: np.ndarray, values: np.ndarray, ends: str) -> Any:
    # Few models need this import, which is slow.
    from scipy.interpolate import CubicSpline

    return CubicSpline(knots, values, bc_type=ends)
