"""A Gaussian stand-in for the likelihood of community dynamics, which needs no sparse factorization.

A `PooledSeries` has the mean m 1ᵀ and the covariance G ⊗ R + diag(row_noise) ⊗ diag(site_noise), where m and G = Φ V Φᵀ
are the mean and covariance of one site's path model, Φ = (I - P)⁻¹, and R is the correlation among sites.
One eigendecomposition each of G and R, scaled by the noise, makes that covariance diagonal. It only chooses starts.
"""

from dataclasses import dataclass
from typing import NamedTuple, final

import numpy as np

from spatiotorch.nn.interactions.series import PooledSeries


class Ingredients(NamedTuple):
    """I + B, Σ, the variances of productivity, the two means, and R; or their derivatives, along a first axis."""

    transition: np.ndarray
    process: np.ndarray
    variance: np.ndarray
    productivity: np.ndarray
    offset: np.ndarray
    correlation: np.ndarray


@dataclass(frozen=True)
class Slopes:
    gradient: np.ndarray
    information: np.ndarray


@final
class Approximation:
    """`value` is the negative log likelihood at these ingredients, up to a constant."""

    def __init__(self, series: PooledSeries, at: Ingredients) -> None:
        size = len(at.variance)
        steps = series.cells[-1] // size + 1
        powers = [np.eye(size)]
        for _ in range(steps - 1):
            powers.append(at.transition @ powers[-1])
        lag = np.subtract.outer(np.arange(steps), np.arange(steps))
        # Φ without the productivity's own rows: (time, stage, species, species).
        blocks = np.stack([*powers, 0 * powers[0]])[np.where(lag >= 0, lag, steps)]
        blocks = np.concatenate([np.cumsum(powers, axis=0)[:, None], blocks], axis=1)
        carried = blocks.transpose(0, 2, 1, 3).reshape(steps * size, -1)
        shocks = np.concatenate([np.diag(at.variance)[None], np.broadcast_to(at.process, (steps, size, size))])
        scaled = (blocks @ shocks).transpose(0, 2, 1, 3).reshape(steps * size, -1)
        self._covariance = scaled @ carried[series.cells].T
        self._mean = carried[:, :size] @ at.productivity + carried[:, size : 2 * size] @ at.offset
        self._carried, self._size = carried[series.cells], size

        self._in_time, self._time_axes = _diagonalised(self._covariance[series.cells], series.row_noise)
        self._in_space, self._space_axes = _diagonalised(at.correlation, series.site_noise)
        self._variances = np.outer(self._in_time, self._in_space) + 1
        residuals = self._time_axes.T @ (series.values - self._mean[series.cells, None]) @ self._space_axes
        self._solved = residuals / self._variances
        self.value = float(np.log(self._variances).sum() + (residuals * self._solved).sum()) / 2

    def slopes(self, by: Ingredients) -> Slopes:
        """The gradient and the average information, for parameters with these derivatives of the ingredients."""
        size, count, solved = self._size, len(by.variance), self._solved
        # By stage and species, how a shock reaches each rotated value; and the covariance of each X with those values.
        reach = (self._carried.T @ self._time_axes).reshape(-1, size, len(solved))
        lagged = (self._covariance @ self._time_axes).reshape(-1, size, len(solved))[:-1]
        first, every, later = reach[0], reach[1:], reach[2:]

        weights = (self._in_space / self._variances).sum(axis=1)
        trace = 2 * np.tensordot(by.transition, np.tensordot(later * weights, lagged, ([0, 2], [0, 2])))
        trace += np.tensordot(by.process, np.tensordot(every * weights, every, ([0, 2], [0, 2])))
        trace += by.variance @ (first**2 @ weights)

        # The change of the covariance times `solved`, first for a unit change in each entry of a small matrix.
        pulled = solved * self._in_space
        along = _outer(later, lagged @ pulled) + _outer(lagged, later @ pulled).transpose(1, 0, 2)
        forces = np.tensordot(by.transition, along) + np.tensordot(by.process, _outer(every, every @ pulled))
        forces += by.variance @ (first[:, :, None] * (first @ pulled)[:, None]).reshape(size, -1)
        for entry in np.flatnonzero(by.correlation.any(axis=(1, 2))):
            turned = self._space_axes.T @ by.correlation[entry] @ self._space_axes
            trace[entry] += turned.diagonal() @ (self._in_time @ (1 / self._variances))
            forces[entry] += (self._in_time[:, None] * solved @ turned).ravel()

        shifts = np.tensordot(by.transition, np.einsum("tin,tj->ijn", later, self._mean.reshape(-1, size)[:-1]))
        shifts += by.productivity @ first + by.offset @ reach[1]
        level = self._space_axes.sum(axis=0)
        gradient = (trace - forces @ solved.ravel()) / 2 - shifts @ (solved @ level)
        information = (forces / self._variances.ravel()) @ forces.T / 2
        information += (shifts * (level**2 / self._variances).sum(axis=1)) @ shifts.T
        return Slopes(gradient, information.reshape(count, count))


def _diagonalised(covariance: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """d and U with Uᵀ covariance U = diag(d) and Uᵀ diag(noise) U = I."""
    root = np.sqrt(noise)
    values, axes = np.linalg.eigh(covariance / root / root[:, None])
    return values.clip(min=0), axes / root[:, None]


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σ_t left[t, i, n] right[t, j, s], of shape (i, j, n × s)."""
    size = left.shape[1]
    return (left.transpose(1, 2, 0)[:, None] @ right.transpose(1, 0, 2)[None]).reshape(size, size, -1)
