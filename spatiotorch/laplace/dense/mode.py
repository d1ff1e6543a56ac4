"""The inner loop of the dense engine: the f = K a that minimises -log p(y | f + c) + ½ aᵀ K a.

Working in a needs no inverse of K. With g = a + ∂(-log p)/∂f, a Newton step takes (I + W K)⁻¹ g off a. A factor is
kept, even one of an earlier K, for as long as it makes good progress; the last is always that of the mode itself.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from spatiotorch.errors import NotPositiveDefiniteError, NumericalError
from spatiotorch.laplace.dense.blocks import Blocks
from spatiotorch.laplace.dense.factor import DenseFactor
from spatiotorch.laplace.likelihood_parts import Observed
from spatiotorch.laplace.tolerances import MAX_ITERATIONS, ROUNDING

SLOWEST_PROGRESS = 0.1  # an old factor is kept while each step cuts the Newton decrement to this share
NEARBY = 0.02  # the change in any predictor up to which the last mode's weights a make a good start


@dataclass(frozen=True)
class DensePoint:
    """The weights a, the process f, the predictor f + c, and the value with the likelihood's derivatives there."""

    weights: Tensor
    process: Tensor
    predictor: Tensor
    value: float
    slope: Tensor
    curvature: Tensor


@dataclass(frozen=True)
class DenseMode:
    """`factor` is exact at `point`. The Newton step that was too small to take is `step` in a and `shift` in f."""

    point: DensePoint
    factor: DenseFactor
    step: Tensor
    shift: Tensor
    iterations: int

    @property
    def weights(self) -> Tensor:
        return self.point.weights - self.step


class ModeSearch:
    """Counts the factorizations."""

    def __init__(self, observed: Observed, blocks: Blocks) -> None:
        self.observed, self.blocks = observed, blocks
        self.factorizations = 0

    def __call__(
        self, prior: Tensor, constants: Tensor, previous: DenseMode | Tensor | None, tolerance: float
    ) -> DenseMode:
        """Starts from an earlier mode or a guess at f, and stops when the Newton decrement is below `tolerance`."""
        point, factor = self._begin(prior, constants, previous)
        last = last_fresh = math.inf
        for iteration in range(1, MAX_ITERATIONS + 1):
            fresh = exact = factor is None
            if factor is None:
                factor, exact = self._factor(prior, point.curvature)
            # With a Gaussian likelihood the curvature never changes.
            elif factor.prior is prior and torch.equal(factor.curvature, point.curvature):
                fresh = exact = True
            gradient = point.weights + point.slope
            step = factor.relax(gradient)
            shift = self.blocks.times(prior, step)
            decrement = float(gradient @ shift)
            if fresh and (decrement <= tolerance or last_fresh / 4 <= decrement < ROUNDING):
                if not exact:
                    raise NotPositiveDefiniteError("The latent values stopped at a saddle of the joint density.")
                return DenseMode(point, factor, step, shift, iteration)
            moved = self._line_search(point, constants, step, shift, decrement, 60 if fresh else 2)
            if fresh and moved is None:
                raise NumericalError("No step improves the latent values.")
            last_fresh = decrement if fresh else last_fresh
            stalled = moved is None or decrement > SLOWEST_PROGRESS * last or decrement < tolerance
            factor, last = (None, math.inf) if stalled else (factor, decrement)
            point = moved or point
        raise NumericalError(f"The latent values did not settle in {MAX_ITERATIONS} steps.")

    def _at(self, weights: Tensor, process: Tensor, constants: Tensor) -> DensePoint:
        predictor = process + constants
        expansion = self.observed.expand(predictor[:, None])
        slope, curvature = expansion.gradient[:, 0], expansion.curvature[:, 0, 0]
        value = float(expansion.value + weights @ process / 2 + 0 * (slope + curvature).sum())
        return DensePoint(weights, process, predictor, math.inf if math.isnan(value) else value, slope, curvature)

    def _factor(self, prior: Tensor, curvature: Tensor) -> tuple[DenseFactor, bool]:
        """The factor and whether it is exact; if it cannot be, any negative curvature is turned round."""
        self.factorizations += 1
        try:
            return DenseFactor(self.blocks, prior, curvature), True
        except NotPositiveDefiniteError:
            self.factorizations += 1
            return DenseFactor(self.blocks, prior, curvature.abs()), False

    def _begin(
        self, prior: Tensor, constants: Tensor, previous: DenseMode | Tensor | None
    ) -> tuple[DensePoint, DenseFactor | None]:
        zeros = torch.zeros_like(constants)
        if isinstance(previous, DenseMode):
            process = self.blocks.times(prior, previous.weights)
            if (process + constants - previous.point.predictor).abs().max() < NEARBY:
                return self._at(previous.weights, process, constants), previous.factor
        origin = self._at(zeros, zeros, constants)
        if previous is not None:
            # The old weights mean little under another K, but the likelihood's expansion at the old mode still holds.
            old = previous.point if isinstance(previous, DenseMode) else self._at(zeros, previous, constants)
            if math.isfinite(old.value):
                factor, _ = self._factor(prior, old.curvature)
                weights = factor.weigh(old.predictor - constants) - factor.relax(old.slope)
                point = self._at(weights, self.blocks.times(prior, weights), constants)
                if point.value < origin.value:
                    return point, factor
        if not math.isfinite(origin.value):
            raise NumericalError("The joint density is not finite at these parameter values.")
        return origin, None

    def _line_search(
        self, point: DensePoint, constants: Tensor, step: Tensor, shift: Tensor, decrement: float, tries: int
    ) -> DensePoint | None:
        length = 1.0
        for _ in range(tries if decrement > 0 else 0):
            trial = self._at(point.weights - length * step, point.process - length * shift, constants)
            gain = point.value - trial.value
            if gain >= 1e-4 * length * decrement - ROUNDING - 1e-12 * abs(point.value):
                return trial
            length *= 0.5 if gain > -length * decrement else 0.2
        return None
