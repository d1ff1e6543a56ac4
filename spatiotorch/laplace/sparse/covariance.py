"""The Gaussian approximation's covariance over the full latent vector.

The full vector is T times the free latent values, plus constants: T leaves out the values that exact observations fix,
and appends the summaries. With G the Hessian in the full vector, H = Tᵀ G T and the covariance is Σ = T H⁻¹ Tᵀ.

G is sparse but for its summaries' rows and any penalty. Both are written as U M Uᵀ with few columns in U, so that only
the sparse rest, S, is factored. With Y = T S⁻¹ Tᵀ U and Uᵀ Y = R Rᵀ, and N = Rᵀ M R,

    det H = det S * det(I + N),    Σ = T S⁻¹ Tᵀ - Y (M - M R (I + N)⁻¹ Rᵀ M) Yᵀ.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from spatiotorch.errors import NotPositiveDefiniteError
from spatiotorch.laplace.latent_layout import Layout
from spatiotorch.laplace.likelihood_parts import LowRank
from spatiotorch.laplace.model_lock import without_model_lock
from spatiotorch.linalg import Factor, Pattern, Solver

_STRIP = 96


class Analysis:
    """What stays the same for every Hessian on `pattern`. Counts the factorizations."""

    def __init__(self, pattern: Pattern, layout: Layout, exact_positions: np.ndarray, threads: int = 1) -> None:
        self.pattern, self.layout = pattern, layout
        self.factorizations = 0
        device = layout.model.device
        is_free = np.arange(layout.full_size) < layout.size
        is_free[exact_positions] = False
        self.n_free = int(is_free.sum())
        self.is_plain = self.n_free == layout.full_size
        if self.is_plain:
            self.solver = Solver(pattern, threads=threads)
            return
        number = np.cumsum(is_free) - 1
        inside = np.flatnonzero(is_free[pattern.rows] & is_free[pattern.cols])
        rows, cols = number[pattern.rows[inside]], number[pattern.cols[inside]]
        reduced = Pattern(self.n_free, rows, cols)
        self.solver = Solver(reduced, threads=threads)
        self.free = torch.as_tensor(np.flatnonzero(is_free), device=device)
        self.inside = torch.as_tensor(inside[np.argsort(reduced.locate(rows, cols))], device=device)
        border = np.flatnonzero(pattern.rows >= layout.size)
        n_summaries = layout.full_size - layout.size
        self.border = torch.as_tensor(border, device=device)
        # Each entry of the summaries' rows, as a place in the left half of the basis [E, C].
        cells = pattern.cols[border] * 2 * n_summaries + pattern.rows[border] - layout.size
        self.border_cells = torch.as_tensor(cells, device=device)

    @cached_property
    def strips(self) -> list[tuple[slice, Tensor, Tensor]]:
        """The pattern a few rows at a time: the rows, the columns that they use, and each entry in that block."""
        pattern, device, strips = self.pattern, self.layout.model.device, []
        for start in range(0, pattern.size, _STRIP):
            entries = slice(*np.searchsorted(pattern.rows, [start, start + _STRIP]))
            cols, place = np.unique(pattern.cols[entries], return_inverse=True)
            at = (pattern.rows[entries] - start) * len(cols) + place
            used, places = (torch.as_tensor(x, device=device) for x in (cols, at))
            strips.append((slice(start, start + _STRIP), used, places))
        return strips

    def free_entries(self, values: Tensor) -> Tensor:
        """The entries of S, from those of G."""
        return values if self.is_plain else values.index_select(0, self.inside)

    def restrict(self, full: Tensor) -> Tensor:
        """Tᵀ x."""
        if self.is_plain:
            return full
        size = self.layout.size
        multiply_add = torch.addmv if full.ndim == 1 else torch.addmm
        proper = multiply_add(full[:size], self.layout.summaries.T, full[size:])
        return proper if self.n_free == size else proper.index_select(0, self.free)

    def expand(self, free: Tensor) -> Tensor:
        """T x."""
        if self.is_plain:
            return free
        if self.n_free < self.layout.size:
            free = free.new_zeros(self.layout.size, *free.shape[1:]).index_copy_(0, self.free, free)
        return self.layout.with_summaries(free)

    def summaries_part(self, values: Tensor) -> LowRank:
        """The summaries' rows and columns of G as E Cᵀ + C Eᵀ, with E their unit vectors: the basis is [E, C]."""
        size, r = self.layout.size, self.layout.full_size - self.layout.size
        halved = (values * self.pattern.multiplicity(values.device) / 2).index_select(0, self.border)
        basis = values.new_zeros(size + r, 2 * r)
        basis.view(-1).index_copy_(0, self.border_cells + r, halved)
        identity = torch.eye(r, dtype=values.dtype, device=values.device)
        basis[size:, :r] = identity
        return LowRank(basis, torch.block_diag(identity, identity).roll(r, 0))


class Covariance:
    """Σ for one Hessian, given by its `values` on the pattern and any further low-rank parts.

    `check` is that of `Solver.factor`, and `factor` is the sparse part's, if that has been made already.
    """

    def __init__(
        self,
        analysis: Analysis,
        values: Tensor,
        low_rank: Sequence[LowRank] = (),
        *,
        check: bool = True,
        factor: Factor | None = None,
    ) -> None:
        self.analysis, self.values = analysis, values
        analysis.factorizations += 1
        with without_model_lock():
            self._factor = factor or analysis.solver.factor(analysis.free_entries(values), check=check)
        self.logdet: Tensor = self._factor.logdet
        self._selected: Tensor | None = None
        has_summaries = analysis.layout.full_size > analysis.layout.size
        parts = [analysis.summaries_part(values), *low_rank] if has_summaries else low_rank
        self._update = bool(parts)
        if parts:
            basis = parts[0].basis if len(parts) == 1 else torch.cat([p.basis for p in parts], dim=1)
            self._take_in(basis, torch.block_diag(*(p.core for p in parts)))

    def solve(self, b: Tensor) -> Tensor:
        """Σ b, for b of shape (full size,) or (full size, m)."""
        x = self._sparse_solve(b)
        return x - self._solved @ (self._shrink @ (self._solved.T @ b)) if self._update else x

    def colour(self, noise: Tensor) -> Tensor:
        """Draws with covariance Σ from standard normal noise of shape (analysis.n_free, m)."""
        x = self.analysis.expand(self._factor.colour(noise))
        return x - self._solved @ (self._shrink_root @ (self._basis.T @ x)) if self._update else x

    def selected(self) -> Tensor:
        """The entries of Σ on the pattern."""
        if self._selected is None:
            with without_model_lock():
                self._selected = self._select()
        return self._selected

    def _sparse_solve(self, b: Tensor) -> Tensor:
        # The operations on one vector are so small that handing over between them would cost more than it saves.
        with without_model_lock() if b.ndim > 1 else nullcontext():
            return self.analysis.expand(self._factor.solve(self.analysis.restrict(b)))

    def _take_in(self, basis: Tensor, core: Tensor) -> None:
        self._basis, self._solved = basis, self._sparse_solve(basis)
        # The first columns are the summaries' unit vectors, whose products can be read off.
        size = self.analysis.layout.size
        gram = torch.cat([self._solved[size:], basis[:, len(basis) - size :].T @ self._solved])
        if not (gram.isfinite().all() and core.isfinite().all()):
            raise NotPositiveDefiniteError("The low-rank part of the Hessian is not finite.")
        scale = gram.diagonal().clamp_min(torch.finfo(gram.dtype).tiny ** 0.5).sqrt()
        variances, axes = torch.linalg.eigh(gram / scale / scale[:, None])
        root = scale[:, None] * axes * variances.clamp_min(0).sqrt()
        changes, axes = torch.linalg.eigh(root.T @ core @ root)
        if not changes[0] > -1:
            raise NotPositiveDefiniteError("The Hessian of the latent values is not positive definite.")
        self.logdet = self.logdet + changes.log1p().sum()
        side, s = core @ root @ axes, (1 + changes).sqrt()
        self._shrink = core - (side / (1 + changes)) @ side.T
        # The B with Rᵀ B R = I - (I + N)^(-1/2), in a form that does not divide by N.
        self._shrink_root = core / 2 - (side * (s + 2) / (2 * s * (1 + s) ** 2)) @ side.T

    def _select(self) -> Tensor:
        analysis, selected = self.analysis, self._factor.selected_inverse()
        if not analysis.is_plain:
            selected = selected.new_zeros(analysis.pattern.nnz).index_copy(0, analysis.inside, selected)
        if not self._update:
            return selected
        if n_summaries := analysis.layout.full_size - analysis.layout.size:
            border = self._solved[:, : 2 * n_summaries].reshape(-1).index_select(0, analysis.border_cells)
            selected = selected.index_copy(0, analysis.border, border)
        left, right = self._solved @ self._shrink, self._solved.contiguous()
        products = ((left[rows] @ right.index_select(0, cols).T, at) for rows, cols, at in analysis.strips)
        return selected - torch.cat([product.reshape(-1).index_select(0, at) for product, at in products])
