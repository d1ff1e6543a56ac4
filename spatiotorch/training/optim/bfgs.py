"""The small dense algebra of one quasi-Newton step."""

from collections.abc import Sequence

import numpy as np

# A raw number that has a step limit is taken to be known within about ten units, even where the data say nothing.
RIDGE = 1e-2


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """A triangular D with D Dᵀ = matrix⁻¹, for a symmetric matrix whose negative eigenvalues are turned round."""
    size = np.sqrt(np.abs(matrix.diagonal()))
    size[size == 0] = 1
    scaled = matrix / size / size[:, None]
    try:
        lower = np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        values, axes = np.linalg.eigh(scaled)
        lower = np.linalg.cholesky((axes * np.maximum(np.abs(values), 1e-12 * max(1, values[-1]))) @ axes.T)
    return np.triu(np.linalg.inv(lower).T) / size[:, None]


def initial_hessian(information: np.ndarray, gradient: np.ndarray, folds: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The information, with the curvature that a fold itself gives when the gradient points at it.

    Near a bound the objective is c + a d² in the distance d, so its curvature is gradient / d, while the information
    vanishes with d.
    """
    towards = np.divide(gradient, folds, out=np.zeros_like(gradient), where=folds != 0).clip(min=0)
    return information + np.diag(towards + RIDGE * np.isfinite(limits))


def updated(matrix: np.ndarray, pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """BFGS updates for these steps and changes of gradient, with Powell's damping to stay positive definite."""
    for step, change in pairs:
        expected = matrix @ step
        bend, seen = step @ expected, step @ change
        if not bend > 0:
            continue
        if seen < 0.2 * bend:
            share = 0.8 * bend / (bend - seen)
            change = share * change + (1 - share) * expected
        matrix = matrix - np.outer(expected, expected) / bend + np.outer(change, change) / (step @ change)
    return matrix


def limited_step(matrix: np.ndarray, gradient: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, float]:
    """A Newton step within the limits, and the Newton decrement gᵀ matrix⁻¹ g.

    Only the entries that go too far are damped, so that one barely known parameter does not hold the others back.
    """
    root = inverse_root(matrix)
    decrement = float(np.square(root.T @ gradient).sum())
    damping = np.zeros_like(gradient)
    for _ in range(20):
        step = -root @ (root.T @ gradient)
        excess = np.abs(step) / limits
        if not (excess > 1.1).any():
            break
        damping += (excess - 1).clip(min=0) / np.square(root).sum(axis=1)
        root = inverse_root(matrix + np.diag(damping))
    return step / max(1.0, excess.max(initial=0)), decrement
