"""The posterior of the dense engine. With K* the prior covariance of new rows with the observed ones,

    mean = K* a + c*,    covariance = K** - K* R K*ᵀ.

A term's latent values are its part of the predictor at the observed rows. Totals are bias-corrected as on the sparse
engine.
"""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor

from spatiotorch.laplace.dense.joint import STEP, DenseJoint, constant_slopes
from spatiotorch.laplace.dense.mode import DenseMode
from spatiotorch.laplace.dense.sites import Sites
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.laplace.posterior import Latent, Posterior, Sums, Totals, Uncertainty
from spatiotorch.laplace.rows import Rows
from spatiotorch.laplace.tolerances import FINEST
from spatiotorch.linalg import SparseMatrix, require_memory
from spatiotorch.nn.likelihoods.derivatives import row_derivatives
from spatiotorch.nn.terms.gaussian_process import square_root

_FEWEST_ROWS = 50


class DensePosterior(Posterior):
    def __init__(
        self, joint: DenseJoint, start: DenseMode | Tensor | None, vector: ParameterVector, root: Tensor
    ) -> None:
        super().__init__(joint.model, vector, root)
        self.joint = joint
        with torch.no_grad():
            self.mode = joint.search(joint.blocks.covariance(), joint.constants(), start, FINEST)
            self._latent = {name: part[:, 0] for name, part in joint.by_term(self.mode.weights[:, None]).items()}

    @property
    def latent(self) -> dict[str, Tensor]:
        return dict(self._latent)

    @torch.no_grad()
    def latent_moves(self) -> dict[str, Tensor]:
        sites, weights = self.joint.sites, self.mode.weights
        return {
            name: moved + sites.slopes(name, sites, weights, self.vector) @ self._root
            for name, moved in self.joint.by_term(self._moves).items()
        }

    @torch.no_grad()
    def latent_covariance(self, gradients: Sequence[Latent]) -> Tensor:
        sites, zeros = self.joint.sites, torch.zeros_like(self.mode.weights)
        prior, cross = zeros.new_zeros(len(gradients), len(gradients)), zeros.new_zeros(sites.n, len(gradients))
        for name in sites.processes:
            columns = torch.stack([gradient.get(name, zeros) for gradient in gradients], dim=1)
            spread = sites.times(name, sites, columns)
            prior, cross = prior + columns.T @ spread, cross + spread
        return prior - self.mode.factor.explained(cross, diagonal=False)

    @torch.no_grad()
    def latent_se(self, term: str) -> Tensor:
        sites = self.joint.sites.take(np.arange(self.joint.sites.n), [term])
        variance = self._variances(sites, sites.covariance(self.joint.sites))
        return (variance + self.latent_moves()[term].square().sum(1)).sqrt()

    def _predictors(
        self, table: pd.DataFrame, uncertainty: Uncertainty, offset: bool, terms: Collection[str] | None, mb: float
    ) -> tuple[Tensor, Tensor | None]:
        rows, sites = self.joint.bind(table, offset, terms)
        mean = rows.constants()[:, 0].clone()
        variance = torch.zeros_like(mean)
        of_constants = self._constant_moves(rows) if uncertainty == "full" else None
        for index, part, cross in self._parts(sites, mb):
            mean.index_add_(0, index, cross @ self.mode.weights)
            if uncertainty != "none":
                variance.index_add_(0, index, self._variances(part, cross))
            if uncertainty == "full":
                variance.index_add_(0, index, self._row_moves(part, cross, of_constants, index).square().sum(1))
        return mean[:, None], None if uncertainty == "none" else variance[:, None, None]

    def _draws(self, table: pd.DataFrame, n: int, generator: Generator, offset: bool, parameters: bool) -> Tensor:
        rows, sites = self.joint.bind(table, offset)
        need = 8 * rows.n * (rows.n * (6 + 3 * sum(sites.ranks) / sites.n_groups) + 3 * n)
        require_memory(need, f"Drawing {rows.n:,} rows jointly", "Take fewer rows or draws.", sites.device)
        cross = sites.covariance(self.joint.sites)
        spread = square_root(sites.covariance(sites) - self.mode.factor.explained(cross.T, diagonal=False))
        if parameters:
            index = torch.arange(rows.n, device=sites.device)
            spread = torch.cat([spread, self._row_moves(sites, cross, self._constant_moves(rows), index)], dim=1)
        noise = self._normal(generator, n, spread.shape[1])
        return (rows.constants()[:, 0] + cross @ self.mode.weights + noise @ spread.T)[..., None]

    def _totals(
        self, table: pd.DataFrame, sums: Sequence[Sums], covariance: bool, bias_correct: bool, mb: float
    ) -> Totals:
        rows, sites = self.joint.bind(table, offset=False)
        mean = rows.constants()[:, 0].clone()
        variance, skew = torch.zeros_like(mean), torch.zeros_like(mean)
        for index, part, cross in self._parts(sites, mb):
            mean.index_add_(0, index, cross @ self.mode.weights)
            if bias_correct:
                variance.index_add_(0, index, self._variances(part, cross))
                skew.index_add_(0, index, cross @ self._skew)
        extras = self.model.extras(table, observed=False)
        matrices = [SparseMatrix(s.weights) for s in sums]

        def amounts(chosen: Sums, inputs: Tensor) -> Tensor:
            return self._amounts(chosen, inputs[:, 0], extras)

        def values(_: int = 0) -> Tensor:
            return torch.cat([m @ amounts(s, mean[:, None]) for m, s in zip(matrices, sums, strict=True)])

        value, corrections, gradients = values(), [], []
        if covariance:
            self._require_room_for(sums, rows.n)
        for matrix, chosen in zip(matrices, sums, strict=True) if covariance or bias_correct else ():
            slope, bend = row_derivatives(lambda inputs, chosen=chosen: amounts(chosen, inputs), mean[:, None])  # type: ignore[misc]
            corrections.append(matrix @ (variance * bend[:, 0, 0] / 2 - skew * slope[:, 0]))
            if covariance:
                gradients.append(slope * torch.as_tensor(chosen.weights.T.toarray()).to(mean))
        combined = None
        if covariance:
            latent, moves = self._of_sums(rows, sites, torch.cat(gradients, dim=1), mb)
            # A family's density may read its own parameters as well as the predictor.
            moves = moves + self.slopes(values, value)
            combined = latent + moves @ moves.T
        return Totals(value, combined, value + torch.cat(corrections) if bias_correct else None)

    def _of_sums(self, rows: Rows, sites: Sites, gradients: Tensor, mb: float) -> tuple[Tensor, Tensor]:
        """For the sums Gᵀ predictors: their covariance given θ, and their derivative along each column of `root`."""
        count, of_constants = gradients.shape[1], self._constant_moves(rows)
        observed, prior = gradients.new_zeros(self.joint.sites.n, count), gradients.new_zeros(count, count)
        moves = gradients.new_zeros(count, self.root.shape[1])
        for index, part, cross in self._parts(sites, mb):
            own = gradients.index_select(0, index)
            observed += cross.T @ own
            moves += own.T @ self._row_moves(part, cross, of_constants, index)
        for index, part in self._split(sites, sites.n_sites, 0, mb):
            for name in sites.processes:
                prior += gradients.index_select(0, index).T @ part.times(name, sites, gradients)
        return prior - self.mode.factor.explained(observed, diagonal=False), moves

    def _parts(self, sites: Sites, mb: float) -> Iterator[tuple[Tensor, Sites, Tensor]]:
        """Some rows at a time: their positions, their sites, and K*."""
        observed = self.joint.sites
        per_row = (4 + 3 * max(sites.ranks, default=0)) * observed.n + 6 * len(self.vector)
        for index, part in self._split(sites, observed.n_sites, per_row, mb):
            yield index, part, part.covariance(observed)

    def _split(self, sites: Sites, others: int, per_row: int, mb: float) -> Iterator[tuple[Tensor, Sites]]:
        """Parts that keep the species of a site together, so that its kernels with `others` sites are found once."""
        per_site = others * (2 * sum(sites.ranks) + 6 * max(sites.ranks, default=0))
        step = max(_FEWEST_ROWS, int(mb * 2**17 / (1 + per_row + per_site * sites.n_sites / sites.n)))
        order = np.argsort(sites.host_site, kind="stable")
        for start in range(0, sites.n, step):
            rows = order[start : start + step]
            yield torch.tensor(rows, device=sites.device), sites.take(rows)

    def _variances(self, sites: Sites, cross: Tensor) -> Tensor:
        return (sites.variances() - self.mode.factor.explained(cross.T, diagonal=True)).clamp_min(0)

    def _constant_moves(self, rows: Rows) -> Tensor | None:
        """The derivative of c along each column of `root`, or None if c has no parameters."""
        has_parameters = any(self.vector.entries_of(s.term) for s, _, _ in rows.designs if s.name not in self._latent)
        return constant_slopes(rows, self.vector) @ self._root if has_parameters else None

    def _row_moves(self, sites: Sites, cross: Tensor, of_constants: Tensor | None, index: Tensor) -> Tensor:
        """The total derivative of some rows' predictors along each column of `root`."""
        moves = self.joint.process_slopes(sites, self.mode, self.vector) @ self._root + cross @ self._moves
        return moves if of_constants is None else moves + of_constants.index_select(0, index)

    @property
    def _root(self) -> Tensor:
        return self.root.to(self.model.device)

    @cached_property
    @torch.no_grad()
    def _moves(self) -> Tensor:
        """The derivative of the weights along each column of `root`."""
        joint, point, factor = self.joint, self.mode.point, self.mode.factor
        of_likelihood = point.slope.new_zeros(len(self.vector), len(point.slope))
        for entry in self.vector.entries_of(self.model.likelihood):
            with self.vector.nudged(entry, STEP):
                slope = joint.observed.expand(point.predictor[:, None]).gradient[:, 0]
                of_likelihood[entry] = (slope - point.slope) / STEP
        return (
            -(factor.weigh(joint.predictor_slopes(self.mode, self.vector)) + factor.relax(of_likelihood.T)) @ self._root
        )

    @cached_property
    def _skew(self) -> Tensor:
        """The weights by which the mean of the process lies below its mode, to first order."""
        _, variances = self.mode.factor.weights_and_variances()
        with torch.enable_grad():
            _, _, slope = self.joint.volume(self.mode.point.predictor, variances)
        return self.mode.factor.relax(slope)
