"""Starts for community dynamics: the optima of the Gaussian `Approximation`, sought from many points.

The likelihood has several optima. A pattern that lasts can be strong regulation about a productivity that varies in
space, or weak regulation; a low rank must choose which axes to regulate; and a survey of every other year barely tells
an eigenvalue c of I + B from -c. No start depends on the order of the species.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, final

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from spatiotorch.errors import NumericalError
from spatiotorch.nn.interactions.approximation import Approximation, Ingredients
from spatiotorch.nn.interactions.base import host
from spatiotorch.nn.interactions.series import PooledSeries
from spatiotorch.nn.parameter import Parameter

RIVAL = 6.0  # how far the approximation may put an optimum behind the best, and the likelihood still prefer it
MAX_RIVALS = 3
MAX_STEPS = 40
SAME = 0.05  # matrices whose entries differ by less than this are at one optimum
STEP = 1e-6
# The `Dynamics` that is searched. It imports this file, and so cannot be named here.
DynamicsTerm = Any


@dataclass(frozen=True)
class Optimum:
    value: float
    matrix: np.ndarray
    state: dict[str, Tensor]


@torch.no_grad()
def search(term: DynamicsTerm, series: PooledSeries) -> list[dict[str, Tensor]]:
    """The term's states at the best few optima."""
    descent, original = Descent(term, series), _state(term)
    if term.interactions.is_chosen:
        descent.descend()
    else:
        descent.explore(_from_moments(descent))
        for _ in range(term.interactions.rank):
            if not descent.found or not descent.explore(_from_changes(descent)):
                break
    term.load_state_dict(original)
    return [optimum.state for optimum in descent.found[:MAX_RIVALS] if optimum.value < descent.found[0].value + RIVAL]


@final
class Descent:
    """Minimises the approximation over the term's free parameters, and keeps the distinct optima, the best first."""

    def __init__(self, term: DynamicsTerm, series: PooledSeries) -> None:
        self.term, self.series, self.found = term, series, list[Optimum]()
        self._parameters = [part for part in term.modules() if isinstance(part, Parameter) and part.free.any()]
        self._tried: list[np.ndarray] = []
        size = term.interactions.size
        # The smoothed series at the times when all species were sampled: (times, species, sites).
        steps, counts = np.unique(series.cells // size, return_counts=True)
        self.times = steps[counts == size]
        self.smooth = series.smooth[np.isin(series.cells // size, self.times)].reshape(-1, size, len(series.sites))
        self.means = np.stack([series.smooth[series.cells % size == code].mean(axis=0) for code in range(size)])

    def explore(self, matrices: Iterator[np.ndarray]) -> bool:
        """Descend from each B, and say whether that found a better optimum."""
        before = self.found[0].value if self.found else np.inf
        base = _state(self.term)
        for matrix in matrices:
            self.term.load_state_dict(self.found[0].state if self.found else base)
            self.term.interactions.suggest(matrix)
            matrix = host(self.term.interactions())
            if all(np.abs(matrix - other).max() > SAME for other in self._tried):
                self._tried.append(matrix)
                # The productivity that keeps each site at its mean.
                least = 0.1 * host(self.term.process()).diagonal() ** 0.5
                self.term.productivity_sd.suggest(torch.tensor(np.maximum((matrix @ self.means).std(axis=1), least)))
                self.descend()
        return bool(self.found) and self.found[0].value < before - 0.5

    def descend(self) -> None:
        """Newton steps by the information, damped as by Levenberg and Marquardt."""
        if not self._parameters:
            return
        theta = np.concatenate([host(part.raw)[host(part.free)] for part in self._parameters])
        limits = np.concatenate([[part.constraint.step_limit] * int(part.free.sum()) for part in self._parameters])
        at, damping = self._evaluate(theta), 1.0
        for step in range(MAX_STEPS):
            if at is None:
                return
            slopes = at[1].slopes(self._derivatives(at[0]))
            folds = np.concatenate([host(p.constraint.past_fold(p.raw))[host(p.free)] for p in self._parameters])
            # Near a bound the information vanishes, and the curvature is gradient / distance.
            bend = np.abs(np.divide(slopes.gradient, folds, out=np.zeros_like(folds), where=folds != 0))
            matrix = slopes.information + np.diag(bend + 1e-6)
            for _ in range(8):
                move = -np.linalg.solve(matrix + np.diag(damping / limits**2), slopes.gradient)
                move /= max(1.0, (np.abs(move) / limits).max() / 2)
                trial = self._evaluate(theta + move)
                if trial is not None and trial[1].value < at[1].value:
                    break
                damping = max(8 * damping, 2.0)
            else:
                break
            assert trial is not None
            fall, theta, at, damping = at[1].value - trial[1].value, theta + move, trial, damping / 3
            interactions = at[0].transition - np.eye(len(at[0].transition))
            if any(at[1].value > o.value - 0.1 and np.abs(interactions - o.matrix).max() < SAME for o in self.found):
                return
            hopeless = bool(self.found) and step > 2 and at[1].value - 10 * fall > self.found[0].value + RIVAL
            if fall < 0.02 or hopeless:
                break
        assert at is not None
        self._set(theta)
        matrix = host(self.term.interactions())
        others = [other for other in self.found if np.abs(matrix - other.matrix).max() >= SAME]
        if all(other.value > at[1].value for other in self.found if all(other is not o for o in others)):
            self.found = sorted([*others, Optimum(at[1].value, matrix, _state(self.term))], key=lambda o: o.value)

    def _set(self, theta: np.ndarray) -> None:
        start = 0
        for part in self._parameters:
            raw, free = host(part.raw).copy(), host(part.free)
            raw[free] = theta[start : (start := start + free.sum())]
            part.raw.copy_(torch.tensor(raw))

    def _evaluate(self, theta: np.ndarray) -> tuple[Ingredients, Approximation] | None:
        self._set(theta)
        try:
            with np.errstate(all="raise", under="ignore"):
                at = Ingredients(**self._dynamic(), **self._process(), **self._variance(), **self._spatial())
                return at, Approximation(self.series, at)
        except (FloatingPointError, np.linalg.LinAlgError, NumericalError):
            return None

    def _dynamic(self, known: Tensor | None = None) -> dict[str, np.ndarray]:
        matrix = self.term.interactions() if known is None else known
        productivity, offset = (host(mean) for mean in self.term.means(matrix))
        return {"transition": host(matrix) + np.eye(len(matrix)), "productivity": productivity, "offset": offset}

    def _process(self) -> dict[str, np.ndarray]:
        return {"process": host(self.term.process())}

    def _variance(self) -> dict[str, np.ndarray]:
        return {"variance": host(self.term.productivity_sd.value) ** 2}

    def _spatial(self) -> dict[str, np.ndarray]:
        sites = self.series.sites
        return {"correlation": sites @ host(self.term.space.solve(self.term.centre.new_tensor(sites.T.copy())))}

    def _derivatives(self, at: Ingredients) -> Ingredients:
        """By differences, computing again only what each parameter changes."""
        term, values, matrix = self.term, at._asdict(), self.term.interactions()
        readers: list[tuple[torch.nn.Module, Callable[[], dict[str, np.ndarray]]]] = [
            (term.interactions, self._dynamic),
            (term.process, self._process),
            (term.productivity_sd, self._variance),
            (term.space, self._spatial),
        ]
        reader = {part: read for module, read in readers for part in module.modules()}
        entries = [(part, entry) for part in self._parameters for entry in np.flatnonzero(host(part.free))]
        slopes = {name: np.zeros((len(entries), *value.shape)) for name, value in values.items()}
        for row, (part, entry) in enumerate(entries):
            part.raw.view(-1)[entry] += STEP
            for name, value in (reader[part]() if part in reader else self._dynamic(matrix)).items():
                slopes[name][row] = (value - values[name]) / STEP
            part.raw.view(-1)[entry] -= STEP
        return Ingredients(**slopes)


def _from_moments(descent: Descent) -> Iterator[np.ndarray]:
    """Regressions of change on log density, of reduced rank: with one productivity for all sites, then one for each."""
    interactions = descent.term.interactions
    size, rank = interactions.size, interactions.rank
    strengths = np.zeros(size)
    for axes in ((0, 2), 0) if len(descent.times) > 2 else ():
        # Change is taken per step, which is rough where surveys are years apart, but keeps the directions.
        change = np.diff(descent.smooth, axis=0) / np.diff(descent.times)[:, None, None]
        before, change = (
            (values - values.mean(axis=axes, keepdims=True)).transpose(1, 0, 2).reshape(size, -1)
            for values in (descent.smooth[:-1], change)
        )
        spread, cross = before @ before.T, change @ before.T
        try:
            # Johansen's canonical directions, the most strongly regulated first.
            directions = scipy.linalg.eigh(cross.T @ np.linalg.solve(change @ change.T, cross), spread)[1][:, ::-1]
        except np.linalg.LinAlgError:
            continue
        strengths = cross.diagonal() / spread.diagonal()
        if interactions.form == "diagonal":
            yield np.diag(strengths)
            continue
        for chosen in itertools.islice(itertools.combinations(range(size), rank), 2):
            yield cross @ directions[:, chosen] @ directions[:, chosen].T
    # And species that regulate themselves strongly.
    for chosen in itertools.islice(itertools.combinations(np.argsort(strengths), rank), size + 2):
        diagonal = np.zeros(size)
        diagonal[list(chosen)] = np.linspace(-0.9, -0.7, rank)
        yield np.diag(diagonal)


def _from_changes(descent: Descent) -> Iterator[np.ndarray]:
    """The best B so far with one eigenvalue made weak or strong or, if times are missing, overshooting."""
    interactions, matrix = descent.term.interactions, descent.found[0].matrix
    has_gaps = len(np.unique(descent.series.cells // len(matrix))) <= descent.series.cells[-1] // len(matrix)
    values, vectors = np.linalg.eig(matrix)
    if np.linalg.cond(vectors) > 1e6:
        return
    for axis in np.argsort(-np.abs(values))[: interactions.rank]:
        others = [-0.8 if values[axis].real > -0.4 else -0.1]
        if has_gaps and abs(1 + values[axis].real) < 0.8:
            others.append(-2 - values[axis].real)
        for other in others:
            yield ((vectors * np.where(np.arange(len(values)) == axis, other, values)) @ np.linalg.inv(vectors)).real


def _state(term: torch.nn.Module) -> dict[str, Tensor]:
    return {name: value.clone() for name, value in term.state_dict().items()}
