"""The negative log joint density of the observations and the latent values,

    j(u, θ) = Σ parts(A u + c(θ), θ) + ½ (u - m(θ))ᵀ Q(θ) (u - m(θ)) - ½ log det Q(θ),

with its gradient and Hessian in u. The Hessian's pattern is analysed once.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.laplace.latent_layout import Layout
from spatiotorch.laplace.likelihood_parts import Expansion, LowRank, Observed, Part, Penalised, carried
from spatiotorch.laplace.sparse.covariance import Analysis, Covariance
from spatiotorch.laplace.sparse.exact_observations import ExactObservations
from spatiotorch.laplace.sparse.hessian_assembly import Assembly, touched_entries
from spatiotorch.linalg import Pattern, eigh
from spatiotorch.nn.likelihoods.exact import Exact
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.sharing import one_evaluation


@dataclass(frozen=True)
class Conditions:
    """What θ alone decides: Q's entries on `Joint.prior_pattern`, m, each part's c, and the terms of j without u."""

    precision: Tensor
    mean: Tensor | None
    constants: list[Tensor]
    rest: Tensor

    def detach(self) -> "Conditions":
        mean = None if self.mean is None else self.mean.detach()
        return Conditions(self.precision.detach(), mean, [c.detach() for c in self.constants], self.rest.detach())

    def centred(self, u: Tensor) -> Tensor:
        return u if self.mean is None else u - self.mean


@dataclass(frozen=True)
class Point:
    """j, without its `Conditions.rest`, and its derivatives at `u`."""

    u: Tensor
    height: Tensor
    gradient: Tensor
    expansions: list[Expansion]

    @cached_property
    def value(self) -> float:
        """`height` on the host."""
        return float(self.height)

    def read_with(self, *numbers: Tensor) -> list[float]:
        """Wait for a device once, for `value` and these."""
        self.__dict__["value"], *others = torch.stack([self.height, *numbers]).tolist()
        return others


class Joint:
    def __init__(self, model: LatentModel, table: pd.DataFrame, threads: int = 1) -> None:
        self.layout = layout = Layout(model)
        self.observed = Observed(layout, table)
        penalties = [penalty for slot in model.slots if (penalty := slot.term.penalty()) is not None]
        self.parts: list[Part] = [self.observed, *(Penalised(layout, penalty) for penalty in penalties)]
        self.is_separable = not penalties and self.observed.rows.is_linear and model.likelihood.separable
        self.exact = ExactObservations(layout, self.observed, table) if isinstance(model.likelihood, Exact) else None
        self.exact_positions = np.zeros(0, dtype=np.int64) if self.exact is None else self.exact.positions

        patterns = [(precision.pattern, place.start) for _, _, precision, place in layout.blocks]
        rows = np.concatenate([np.zeros(0, dtype=np.int64), *(pattern.rows + start for pattern, start in patterns)])
        cols = np.concatenate([np.zeros(0, dtype=np.int64), *(pattern.cols + start for pattern, start in patterns)])
        # In canonical order the blocks follow one another, and then the zero diagonal of the summaries.
        self.prior_pattern = Pattern(layout.full_size, rows, cols)
        self._padding = layout.summaries.new_zeros(layout.full_size - layout.size)

        entries = [(rows, cols), *(touched_entries(part.rows.matrices, part.pairs) for part in self.parts)]
        self.pattern = Pattern(layout.full_size, *(np.concatenate(side) for side in zip(*entries, strict=True)))
        self.analysis = Analysis(self.pattern, layout, self.exact_positions, threads)
        self.assemblies = [Assembly(part.rows.matrices, part.pairs, self.pattern, model.device) for part in self.parts]
        positions = self.pattern.locate(self.prior_pattern.rows, self.prior_pattern.cols)
        self.prior_positions = torch.as_tensor(positions, device=model.device)

    def conditions(self, *, with_rest: bool = True) -> Conditions:
        with one_evaluation():
            precisions = [precision for _, _, precision, _ in self.layout.blocks]
            values = torch.cat([*(precision.values() for precision in precisions), self._padding])
            rest = values.new_zeros(())
            if with_rest:
                rest = self.observed.normaliser() - sum(precision.logdet() for precision in precisions) / 2
                if self.exact is not None:
                    rest = rest + self.exact.log_jacobian + len(self.exact_positions) * math.log(2 * math.pi) / 2
            return Conditions(values, self.layout.mean(), [part.rows.constants() for part in self.parts], rest)

    def origin(self, conditions: Conditions) -> Tensor:
        """Where the search for the mode starts when nothing better is known."""
        return self._padding.new_zeros(self.layout.full_size) if conditions.mean is None else conditions.mean

    def with_exact(self, u: Tensor, conditions: Conditions) -> Tensor:
        return u if self.exact is None else self.exact.place(u, conditions.constants[0])

    def inputs(self, u: Tensor, conditions: Conditions) -> list[Tensor]:
        return [part.rows.gather(u) + c for part, c in zip(self.parts, conditions.constants, strict=True)]

    def at(self, u: Tensor, conditions: Conditions) -> Point:
        centred = conditions.centred(u)
        gradient = self.prior_pattern.matvec(conditions.precision, centred)
        twice_prior = centred @ gradient
        expansions = [part.expand(v) for part, v in zip(self.parts, self.inputs(u, conditions), strict=True)]
        for part, expansion in zip(self.parts, expansions, strict=True):
            gradient = gradient + part.rows.scatter(expansion.gradient)
        value = torch.add(reduce(torch.add, (expansion.value for expansion in expansions)), twice_prior, alpha=0.5)
        if len(self._padding):
            # Only the sum of these two parts vanishes at the mode; apart, their rounding would hide how near it is.
            proper, of_summaries = gradient[: self.layout.size], gradient[self.layout.size :]
            gradient = torch.cat([proper + self.layout.summaries.T @ of_summaries, self._padding])
        return Point(u, value.detach(), gradient, expansions)

    def hessian(self, point: Point, conditions: Conditions, *, convex: bool = False) -> tuple[Tensor, list[LowRank]]:
        """The Hessian's sparse entries and low-rank parts; if `convex`, with every negative curvature turned round."""
        adjust = _absolute if convex else lambda matrices: matrices
        curvatures = [_convex(e) if convex else e.curvature for e in point.expansions]
        parts = [a.assemble(c) for a, c in zip(self.assemblies, curvatures, strict=True)]
        values = sum(parts[1:], parts[0]).index_add_(0, self.prior_positions, conditions.precision)
        couplings = [e.low_rank for e in point.expansions if e.low_rank is not None]
        return values, [LowRank(coupling.basis, adjust(coupling.core)) for coupling in couplings]

    def covariance(
        self, point: Point, conditions: Conditions, *, convex: bool = False, known: Covariance | None = None
    ) -> Covariance:
        """The factored Hessian: `known`, if that has the very same entries, as it has for a Gaussian likelihood.

        On a device, a Hessian without a factor may show only as a `logdet` that is not finite.
        """
        values, low_rank = self.hessian(point, conditions, convex=convex)
        if known is not None and not low_rank and torch.equal(values, known.values):
            return known
        return Covariance(self.analysis, values, low_rank, check=False)


def _convex(expansion: Expansion) -> Tensor:
    """Leaves out a non-linear predictor's own curvature: turned round in every row, it would swamp the rest."""
    if expansion.jacobian is None:
        return _absolute(expansion.curvature)
    p = expansion.jacobian.shape[1]
    return carried(_absolute(expansion.curvature[:, :p, :p]), expansion.jacobian)


def _absolute(matrices: Tensor) -> Tensor:
    if matrices.shape[-1] == 1:
        return matrices.abs()
    values, vectors = eigh(matrices)
    return (vectors * values.abs().unsqueeze(-2)) @ vectors.mT
