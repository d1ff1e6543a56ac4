"""A block of the Hessian from guesses at it, checked and mended by true differences.

The first difference is in a random direction, and each next one along the error of the last, as in Lanczos's method, so
that the worst errors are found first. Every direction that was measured keeps its true curvature.
"""

from collections.abc import Callable

import numpy as np

TOLERANCE = 1.5e-3  # of the curvature in any direction, which moves a standard error by half as much


def checked_guess(
    guesses: list[np.ndarray],
    product: Callable[[np.ndarray], np.ndarray],
    hessian: np.ndarray,
    guessed: np.ndarray,
    most_differences: int,
) -> np.ndarray | None:
    """The block, once a guess has passed a random difference and the one after it; None if none does in time.

    Args:
        guesses: matrices among the `guessed` directions.
        product: the true block times a vector.
        hessian: the whole matrix, right outside the block.
    """
    size, generator = len(guesses[0]), np.random.default_rng(0)
    probes, products = np.zeros((size, 0)), np.zeros((size, 0))
    following, passed_random = None, np.zeros(len(guesses), dtype=bool)
    for left in reversed(range(min(most_differences, size - 1))):
        probe = _outside(probes, generator.standard_normal(size) if following is None else following)
        probe /= np.linalg.norm(probe)
        measured = product(probe)
        misses = [_outside(probes, measured - guess @ probe) for guess in guesses]
        errors = np.linalg.norm(misses, axis=1)
        probes, products = np.column_stack([probes, probe]), np.column_stack([products, measured])
        best = int(errors.argmin())
        passed = errors < TOLERANCE
        if passed[best]:
            block = _mended(guesses[best], probes, products)
            passed = errors < TOLERANCE * _least_curvature(hessian, guessed, block, probes)
            if passed[best] and passed_random[best]:
                return block
        # After a miss it takes three more: along that miss, at random, and along the error of that.
        if not passed[best] and left < 3:
            break
        passed_random = passed & (following is None)
        rest = _outside(probes, misses[best])
        following = rest if rest.any() and (following is None or not passed[best]) else None
    return None


def _outside(probes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values - probes @ (probes.T @ values)


def _mended(guess: np.ndarray, probes: np.ndarray, products: np.ndarray) -> np.ndarray:
    misses = products - guess @ probes
    correction = (misses - probes @ (probes.T @ misses) / 2) @ probes.T
    return guess + correction + correction.T


def _least_curvature(hessian: np.ndarray, guessed: np.ndarray, block: np.ndarray, probes: np.ndarray) -> float:
    """Among the unmeasured directions, with all others free to follow: where it is small, an error counts for more."""
    whole = hessian.copy()
    whole[np.ix_(guessed, guessed)] = block
    values, axes = np.linalg.eigh((whole + whole.T) / 2)
    if not values[0] > 0:
        return 0.0
    root = _outside(probes, axes[guessed] / np.sqrt(values))
    return 1 / np.linalg.eigvalsh(root @ root.T)[-1]
