"""The posterior of the sparse engine.

The bias correction of a total f is the closed form of the epsilon estimator (Thorson and Kristensen 2016):
f(û) + ½ tr(Σ ∇²f) - zᵀ ∇f, with z as in the gradient of the likelihood.
"""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property

import pandas as pd
import torch
from torch import Generator, Tensor

from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.laplace.posterior import STEP, Latent, Posterior, Sums, Totals, Uncertainty
from spatiotorch.laplace.rows import Rows
from spatiotorch.laplace.sparse.chunks import RowCovariances, Stream
from spatiotorch.laplace.sparse.joint import Joint
from spatiotorch.laplace.sparse.logdet_gradient import Volume
from spatiotorch.laplace.sparse.mode import Mode, find_mode
from spatiotorch.laplace.tolerances import FINEST
from spatiotorch.linalg import SparseMatrix, require_memory
from spatiotorch.nn.likelihoods.densities import density_of
from spatiotorch.nn.likelihoods.derivatives import row_derivatives


class SparsePosterior(Posterior):
    def __init__(
        self, joint: Joint, table: pd.DataFrame, start: Mode | Tensor | None, vector: ParameterVector, root: Tensor
    ) -> None:
        super().__init__(joint.layout.model, vector, root)
        self.joint, self._table = joint, table
        with torch.no_grad():
            conditions = joint.conditions(with_rest=False)
            if isinstance(start, Mode) and start.holds_at(joint, conditions):
                self.mode = start
            else:
                self.mode = find_mode(joint, conditions, start, FINEST)
        self._row_covariances = RowCovariances(joint, self.mode)
        self._extended: SparsePosterior | None = None

    @property
    def latent(self) -> dict[str, Tensor]:
        return self.joint.layout.split(self.mode.point.u)

    def covering(self, table: pd.DataFrame) -> "SparsePosterior":
        """This posterior, or that of the same model with latent values for the table's new levels and later times."""
        if self.model.covers(table):
            return self
        if self._extended is None or not self._extended.model.covers(table):
            joint = Joint(self.model.extended(table), self._table)
            vector = ParameterVector(joint.layout.model)
            self._extended = SparsePosterior(joint, self._table, self._carried_to(joint), vector, self.root)
        return self._extended

    def latent_moves(self) -> dict[str, Tensor]:
        return self.joint.layout.split(self._moves)

    def latent_covariance(self, gradients: Sequence[Latent]) -> Tensor:
        columns = self.mode.point.u.new_zeros(self.joint.layout.full_size, len(gradients))
        by_term = self.joint.layout.split(columns)
        for column, gradient in enumerate(gradients):
            for name, values in gradient.items():
                by_term[name][:, column] = values
        return columns.T @ self.mode.covariance.solve(columns)

    def latent_se(self, term: str) -> Tensor:
        selected = self.mode.covariance.selected()
        variance = selected[torch.as_tensor(self.joint.pattern.diagonal, device=selected.device)]
        return self.joint.layout.split(variance + self._moves.square().sum(1))[term].clamp_min(0).sqrt()

    def _predictors(
        self, table: pd.DataFrame, uncertainty: Uncertainty, offset: bool, terms: Collection[str] | None, mb: float
    ) -> tuple[Tensor, Tensor | None]:
        posterior = self.covering(table) if terms is None else self._covering_terms(table, terms)
        if terms is None and not offset and self._kept and self._kept[0].is_of(posterior.joint, table):
            return posterior._streamed(self._kept[0], uncertainty)
        return posterior._streamed(Stream(posterior.joint, table, mb, offset, terms), uncertainty)

    def _draws(self, table: pd.DataFrame, n: int, generator: Generator, offset: bool, parameters: bool) -> Tensor:
        posterior = self.covering(table)
        rows = Rows(posterior.joint.layout, table, offset=offset)
        require_memory(24 * n * rows.n * rows.k, f"{n:,} draws of {rows.n:,} rows", "Take fewer.", self.model.device)
        inputs = rows.inputs(posterior.mode.point.u)
        draws = inputs[..., None] + rows.gather(posterior.sample_deviations(n, generator))
        predictors = torch.stack([rows.predictors(draw).reshape(rows.n, -1) for draw in draws.unbind(2)])
        if parameters:
            slopes = posterior._row_slopes(rows, lambda v: rows.predictors(v).reshape(rows.n, -1))
            predictors += (slopes @ self._normal(generator, slopes.shape[-1], n)).permute(2, 0, 1)
        return predictors

    def sample_deviations(self, n: int, generator: Generator) -> Tensor:
        """Draws (latent, n) of the full latent vector less its mode, with the parameters taken as known."""
        return self.mode.covariance.colour(self._normal(generator, self.joint.analysis.n_free, n))

    def _totals(
        self, table: pd.DataFrame, sums: Sequence[Sums], covariance: bool, bias_correct: bool, mb: float
    ) -> Totals:
        posterior = self.covering(table)
        stream = self._grid_stream(posterior.joint, table, mb)
        if bias_correct:
            posterior._row_covariances.widen(stream)
        if covariance:
            self._require_room_for(sums, posterior.joint.layout.full_size)
        by_column = [Sums(s.weights.tocsc(), s.transform) for s in sums]
        totals: dict[str, Tensor] = {}
        for part, rows in stream:
            spread = posterior._row_covariances(stream, rows) if bias_correct else None
            extras = self.model.extras(table.iloc[part], observed=False)
            slopes = stream.slopes.get(part.start)
            if covariance and slopes is None and any(s.transform is None for s in sums):
                slopes = posterior._density_slopes(rows, extras)
                if stream.is_kept:
                    stream.slopes[part.start] = slopes
            own = [Sums(s.weights[:, part].tocsr(), s.transform) for s in by_column]
            shares = [posterior._share(rows, extras, s, covariance, spread, slopes) for s in own]
            for name in shares[0]:
                totals[name] = totals.get(name, 0) + torch.cat([share[name] for share in shares])
        combined = None
        if covariance:
            gradients, slopes = totals["gradient"], totals["slopes"]
            combined = gradients @ posterior.mode.covariance.solve(gradients.T) + slopes @ slopes.T
        return Totals(totals["value"], combined, totals.get("bias_corrected"))

    def _grid_stream(self, joint: Joint, table: pd.DataFrame, mb: float) -> Stream:
        if self._kept is None:
            return Stream(joint, table, mb, offset=False)
        if not (self._kept and self._kept[0].is_of(joint, table)):
            self._kept[:] = [Stream(joint, table.copy(), mb, offset=False)]
        return self._kept[0]

    def _density_slopes(self, rows: Rows, extras: dict[str, Tensor]) -> Tensor:
        return self._row_slopes(rows, lambda v: density_of(self.model.likelihood, rows.predictors(v), extras))

    def _share(
        self,
        rows: Rows,
        extras: dict[str, Tensor],
        sums: Sums,
        covariance: bool,
        spread: Tensor | None,
        density_slopes: Tensor | None,
    ) -> dict[str, Tensor]:
        """What one part of the table adds to some sums, and to their derivatives."""

        def amount(inputs: Tensor) -> Tensor:
            return self._amounts(sums, rows.predictors(inputs), extras)

        inputs, weights = rows.inputs(self.mode.point.u), SparseMatrix(sums.weights)
        amounts = amount(inputs)
        share = {"value": weights @ amounts}
        if covariance or spread is not None:
            gradient, curvature = row_derivatives(amount, inputs)
        if covariance:
            share["gradient"] = rows.grouped_scatter(sums.weights)(gradient).T
            if sums.transform is None and density_slopes is not None:
                share["slopes"] = weights @ density_slopes
            else:
                share["slopes"] = self._row_slopes(rows, lambda v: weights @ amount(v))
        if spread is not None:
            correction = (spread * curvature).sum((1, 2)) / 2 - (rows.gather(self._skew) * gradient).sum(1)
            share["bias_corrected"] = weights @ (amounts + correction)
        return share

    @cached_property
    @torch.no_grad()
    def _moves(self) -> Tensor:
        joint, point = self.joint, self.mode.point

        def exact_and_gradient(_: int) -> Tensor:
            conditions = joint.conditions(with_rest=False)
            moved = joint.at(joint.with_exact(point.u, conditions), conditions)
            return torch.stack([moved.u, moved.gradient])

        exact, gradient = self.slopes(exact_and_gradient, torch.stack([point.u, point.gradient]))
        return exact - self.mode.covariance.solve(gradient) if gradient.numel() else exact

    @cached_property
    def _skew(self) -> Tensor:
        """z: how far the mean of the latent values lies below their mode, to first order."""
        with torch.enable_grad():
            volume = Volume(
                self.joint, self.mode.covariance, self.joint.inputs(self.mode.point.u, self.mode.conditions)
            )
        return self.mode.covariance.solve(volume.slope())

    def _streamed(self, stream: Stream, uncertainty: Uncertainty) -> tuple[Tensor, Tensor | None]:
        if uncertainty != "none":
            self._row_covariances.widen(stream)
        means, covariances = [], []
        for _, rows in stream:
            inputs = rows.inputs(self.mode.point.u)
            means.append(rows.predictors(inputs).reshape(rows.n, -1))
            if uncertainty == "none":
                continue
            spread = self._row_covariances(stream, rows)
            if not rows.is_linear:
                jacobian = rows.jacobian(inputs)
                spread = jacobian @ spread @ jacobian.mT
            if uncertainty == "full":
                slopes = self._row_slopes(rows, rows.predictors).reshape(rows.n, rows.n_predictors, self.root.shape[1])
                spread = spread + (slopes[:, :, None] * slopes[:, None]).sum(3)
            covariances.append(spread)
        return torch.cat(means), torch.cat(covariances) if covariances else None

    def _row_slopes(self, rows: Rows, function: Callable[[Tensor], Tensor]) -> Tensor:
        """The total derivative of a function of the rows' inputs along each column of `root`."""
        u, moves = self.mode.point.u, self._moves
        return self.slopes(lambda k: function(rows.inputs(u + STEP * moves[:, k])), function(rows.inputs(u)))

    def _covering_terms(self, table: pd.DataFrame, terms: Collection[str]) -> "SparsePosterior":
        """Only the chosen terms' columns need be in the table, unless one of those terms meets a new level."""
        precisions = [self.model[name].precision for name in terms]
        return self if all(p is None or p.covers(table) for p in precisions) else self.covering(table)

    def _carried_to(self, joint: Joint) -> Tensor | None:
        """The mode in an extended model's layout, as a start that leads to the same mode if there are several."""
        start = joint.origin(joint.conditions(with_rest=False)).detach()[: joint.layout.size].clone()
        for (name, _, old, _), (_, _, new, place) in zip(self.joint.layout.blocks, joint.layout.blocks, strict=True):
            before, after = (pd.MultiIndex.from_frame(p.entries().astype(str)) for p in (old, new))
            if old.size == new.size:
                start[place] = self.latent[name]
            elif after.is_unique and (positions := after.get_indexer(before)).min() >= 0:
                start[place][torch.as_tensor(positions, device=start.device)] = self.latent[name]
        return joint.layout.with_summaries(start)
