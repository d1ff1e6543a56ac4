"""The Hessian of the objective at the optimum, by forward differences of its exact gradient.

Differences are taken along directions that the information matrix makes uncorrelated, in steps of 1e-4 standard errors.
The result is good to about four digits however badly the parameters are scaled. Among coefficients and loadings the
engine's guess stands in, good to three digits, if it passes its check.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from spatiotorch.training.optim.bfgs import initial_hessian, inverse_root
from spatiotorch.training.optim.checked_guess import checked_guess
from spatiotorch.training.optim.objective import Evaluation, Objective

STEP = 1e-4
# The mode after one Newton step from the optimum's is off by about STEP², which is the error of the difference itself.
INNER_TOLERANCE = 1e-14
FLAT = 1e-4  # a curvature this small a share of the information's cannot be told from zero
FEWEST_CHECKS = 2  # the differences that a guess gets to pass its check, or a third of those that it would save
UNKNOWN = 30.0  # a standard error on the raw scale, such as the log scale, that leaves nothing known


@dataclass(frozen=True)
class Curvature:
    """The Hessian's eigenvalues `values` along `axes` (entries of θ by directions), which are zero in held entries.

    Attributes:
        flat: for each direction, whether the objective fails to rise along it.
        shares: entries by directions: how much each entry takes part in each direction.
        noise: the error of the eigenvalues, judged by the asymmetry of the differences.
    """

    values: np.ndarray
    axes: np.ndarray
    flat: np.ndarray
    shares: np.ndarray
    noise: float

    @property
    def root(self) -> np.ndarray:
        """A square root of the covariance of θ, very wide along any flat direction."""
        return self.axes / np.sqrt(np.maximum(np.abs(self.values), FLAT))

    @property
    def is_saddle(self) -> bool:
        return bool(self.values.min(initial=0) < -max(10 * FLAT, 3 * self.noise))

    def unidentified(self) -> np.ndarray:
        """The entries that make up the flat directions."""
        return self.shares[:, self.flat].max(axis=1, initial=0) > 0.25

    def matrix(self, free: np.ndarray) -> np.ndarray:
        """The Hessian with any negative eigenvalue turned round, and a unit diagonal in the held entries."""
        inverse = np.linalg.inv(self.root[free])
        matrix = np.eye(len(free))
        matrix[np.ix_(free, free)] = inverse.T @ inverse
        return matrix


def whitening(objective: Objective, at: Evaluation, information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Entries of θ by directions that the information makes uncorrelated, each one standard error long."""
    initial = initial_hessian(information, at.gradient, at.past_folds, objective.step_limits)
    directions = np.zeros((len(free), int(free.sum())))
    directions[free] = inverse_root(initial[np.ix_(free, free)])
    return directions


def measure_curvature(objective: Objective, at: Evaluation, directions: np.ndarray, free: np.ndarray) -> Curvature:
    entries, guesses = objective.guess_hessian(at)
    guessed = np.isin(np.flatnonzero(free), entries)
    if guessed.any():
        directions = _moving_alone(directions, free, guessed)
    columns = np.zeros((len(guessed), len(guessed)))
    part = objective.laplace.engine.independent_parts(objective.vector)[free]
    _measure_columns(objective, at, directions, part, ~guessed, columns)
    columns[np.ix_(guessed, ~guessed)] = columns[np.ix_(~guessed, guessed)].T
    if guessed.any():
        own = directions[:, guessed]

        def product(probe: np.ndarray) -> np.ndarray:
            with objective.vector.differentiating(np.isin(np.arange(len(free)), entries)):
                return _differences(objective, at, [own @ probe])[0] @ own

        guesses = [own[entries].T @ guess @ own[entries] for guess in guesses]
        most = max(FEWEST_CHECKS, np.bincount(part[guessed]).max() // 3)
        if (block := checked_guess(guesses, product, columns, guessed, most)) is not None:
            columns[np.ix_(guessed, guessed)] = block
        else:
            _measure_columns(objective, at, directions, part, guessed, columns)
    noise = float(np.abs(columns - columns.T).max(initial=0))
    values, vectors = np.linalg.eigh((columns + columns.T) / 2)
    axes = directions @ vectors
    limited = np.isfinite(objective.step_limits)
    widest = np.abs(axes[limited]).max(axis=0, initial=0) / np.sqrt(np.maximum(np.abs(values), 1e-300))
    shares = np.abs(axes) / np.sqrt(np.square(directions).sum(axis=1, keepdims=True)).clip(min=1e-300)
    shares /= shares.max(axis=0, initial=1e-300)
    return Curvature(values, axes, (values < max(FLAT, noise)) | (widest > UNKNOWN), shares, noise)


def _moving_alone(directions: np.ndarray, free: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The directions, rotated so that those of the `chosen` among the free entries move no other entry."""
    order = np.argsort(~chosen, kind="stable")
    rows, rotated = np.flatnonzero(free)[order], np.zeros_like(directions)
    rotated[np.ix_(rows, order)] = scipy.linalg.rq(directions[rows], mode="r")
    return rotated


def _measure_columns(
    objective: Objective, at: Evaluation, directions: np.ndarray, part: np.ndarray, wanted: np.ndarray, out: np.ndarray
) -> None:
    """Parts of the objective with no parameter in common are differenced at the same time."""
    place = np.array([np.count_nonzero((part[:k] == part[k]) & wanted[:k]) for k in range(len(part))])
    together = [wanted & (place == number) for number in np.unique(place[wanted])]
    # Where only coefficients move, only their own gradient is needed: symmetry gives the rest.
    is_linear = np.isinf(objective.step_limits)
    cheap = np.zeros(len(part), dtype=bool)
    for chosen in together:
        cheap[chosen] = not directions[~is_linear][:, chosen].any()
    for kind, entries in ((cheap, is_linear), (~cheap, np.ones_like(is_linear))):
        batch = [chosen for chosen in together if kind[chosen].all()]
        with objective.vector.differentiating(entries):
            changes = _differences(objective, at, [directions[:, chosen].sum(axis=1) for chosen in batch])
        for chosen, change in zip(batch, changes, strict=True):
            out[chosen] = np.where(part[chosen, None] == part, change @ directions, 0)
    out[np.ix_(cheap, ~cheap)] = out[np.ix_(~cheap, cheap)].T


def _differences(objective: Objective, at: Evaluation, directions: list[np.ndarray]) -> np.ndarray:
    """Forwards, or else backwards. With no value on either side a direction counts as flat, which fails the fit."""
    changes, left = np.zeros((len(directions), len(at.theta))), list(range(len(directions)))
    for step in (STEP, -STEP):
        gradients = objective.gradients([at.theta + step * directions[k] for k in left], at, INNER_TOLERANCE)
        for k, gradient in zip(left.copy(), gradients, strict=True):
            if gradient is not None:
                changes[k] = (gradient - at.gradient) / step
                left.remove(k)
    return changes
