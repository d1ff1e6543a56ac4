"""The Laplace approximation on a sparse Hessian, and its implicit gradient.

With û the mode and H the Hessian there, nll = j(û, θ) + ½ log det H - (size / 2) log 2π. Hold Σ = H⁻¹ constant and let
s = ½ ⟨Σ, H(u, θ)⟩ and z = Σ ∂s/∂u. The gradient of nll is then that of j + s - zᵀ ∂j/∂u with u and z constant: one
selected inverse, one solve and one backward pass, and nothing is differentiated through the factorization.
"""

from collections.abc import Callable, Generator, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.laplace.engine import Engine, Guesses
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.laplace.sparse.information import likelihood_information, sparse_information
from spatiotorch.laplace.sparse.joint import Conditions, Joint
from spatiotorch.laplace.sparse.logdet_gradient import Volume
from spatiotorch.laplace.sparse.mode import Mode, find_mode
from spatiotorch.laplace.sparse.nearby_modes import modes_near
from spatiotorch.laplace.sparse.posterior import SparsePosterior
from spatiotorch.laplace.sparse.row_hessian import hessian_by_rows
from spatiotorch.laplace.sparse.shifts import Shifts
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.sharing import one_evaluation

# From about this many rows on, torch gains by sharing the arithmetic on them among threads.
SMALL_ROWS = 100_000
# Only the solver runs side by side, so more threads than this would wait for the model lock.
MOST_THREADS = 4
NEAR = 0.3  # on the raw scale


class SparseEngine(Engine):
    state: Mode | None

    def __init__(self, model: LatentModel, table: pd.DataFrame) -> None:
        self._table = table
        is_small = model.device.type == "cpu" and len(table) < SMALL_ROWS
        threads = min(torch.get_num_threads(), MOST_THREADS) if is_small else 1
        self.joint = Joint(model, table, threads)
        self._shifts: Shifts | None = None
        self._found: Mode | None = None
        self._likelihood_part: tuple[ParameterVector, Tensor, Tensor] | None = None
        self.threads = self.joint.analysis.solver.threads

    @property
    def factorizations(self) -> int:
        return self.joint.analysis.factorizations

    def _evaluate(self, tolerance: float) -> tuple[Mode, Tensor, Tensor | None]:
        conditions = self.joint.conditions()
        with torch.no_grad(), one_evaluation():
            mode, self._found = self._found, None
            mode = mode or find_mode(self.joint, conditions.detach(), self._start, tolerance)
            volume = mode.covariance.logdet - mode.point.gradient @ mode.step
            value = torch.add(mode.point.height + conditions.rest, volume, alpha=0.5)
        surrogate = None
        if torch.is_grad_enabled():
            with one_evaluation():
                surrogate, z = self._surrogate(mode, conditions)
            # What the log-determinant would change by in the last, untaken step.
            value = value - z @ mode.point.gradient
        return mode, value, surrogate

    def together(self, setters: Sequence[Callable[[], None]], tolerance: float) -> Generator[int, None, None]:
        """On a device their Hessians are factored and inverted in the same calls, as many at a time as fit."""
        device, origin = self.joint.layout.model.device, self.state
        most = 1 if device.type == "cpu" else self.joint.analysis.solver.most_at_once(device)
        for start in range(0, len(setters), most):
            chunk = setters[start : start + most]
            modes = [] if origin is None or len(chunk) == 1 else modes_near(self.joint, origin, chunk, tolerance)
            try:
                for turn in range(len(chunk)):
                    self._found = modes.pop(0) if modes else None
                    yield start + turn
            finally:
                self._found = None

    def information(self, vector: ParameterVector) -> Tensor:
        assert self.state is not None
        return sparse_information(self.joint, self.state, self._shifts_of(vector)) + self._of_likelihood(vector)

    def _of_likelihood(self, vector: ParameterVector) -> Tensor:
        """Its double backward is hundreds of tiny kernels, so a device keeps the result while θ stays near."""
        assert self.state is not None
        own, last = vector.get()[vector.entries_of(self.joint.observed.likelihood)], self._likelihood_part
        if last is None or last[0] is not vector or self.state.step.is_cpu or ((own - last[1]).abs() > NEAR).any():
            last = self._likelihood_part = vector, own, likelihood_information(self.joint, self.state, vector)
        return last[2]

    @torch.no_grad()
    def guess_hessian(self, vector: ParameterVector) -> Guesses | None:
        assert self.state is not None
        return hessian_by_rows(self.joint, self.state, self._shifts_of(vector))

    @torch.no_grad()
    def _shifts_of(self, vector: ParameterVector) -> Shifts:
        assert self.state is not None
        if self._shifts is None or self._shifts.vector is not vector:
            inputs = self.joint.inputs(self.state.point.u, self.state.conditions)[0]
            self._shifts = Shifts(self.joint.observed.rows, vector, inputs)
        return self._shifts

    def independent_parts(self, vector: ParameterVector) -> np.ndarray:
        """The predictors of a separable likelihood, unless they share a parameter."""
        observed, whole = self.joint.observed, super().independent_parts(vector)
        if self.state is None or not self.joint.is_separable or observed.rows.k == 1:
            return whole
        with torch.enable_grad():
            inputs = self.joint.inputs(self.state.point.u, self.state.conditions)[0]
            slopes = observed.expand(inputs).gradient.square().sum(0)
            # The likelihood's parameters may meet in its normaliser or a prior, so they go together.
            reached = {i for i, slope in enumerate(slopes) if vector.gradient(slope, retain_graph=True).any()}
        predictors = [{slot.predictor for slot in named.owners} for named, _, _ in vector.entries]
        for entry in vector.entries_of(observed.likelihood):
            predictors[entry] |= reached
        return np.array([own.pop() for own in predictors]) if all(len(own) == 1 for own in predictors) else whole

    def posterior(self, vector: ParameterVector, root: Tensor) -> SparsePosterior:
        # A fitted model may be kept for long, beside many others.
        self.joint.analysis.solver.release()
        self._shifts = self._likelihood_part = None
        return SparsePosterior(self.joint, self._table, self._start, vector, root)

    def latent(self) -> dict[str, Tensor]:
        assert self.state is not None
        return self.joint.layout.split(self.state.point.u)

    def resume(self, latent: dict[str, Tensor]) -> None:
        layout = self.joint.layout
        parts = [latent[name].to(layout.model.device) for name, _, _, _ in layout.blocks]
        self.state, self._guess = None, layout.with_summaries(torch.cat(parts)) if parts else None

    def _surrogate(self, mode: Mode, conditions: Conditions) -> tuple[Tensor, Tensor]:
        joint = self.joint
        u = joint.with_exact(mode.point.u, conditions)
        volume = Volume(joint, mode.covariance, joint.inputs(u, conditions))
        with torch.no_grad():
            z = mode.covariance.solve(volume.slope())
            # Adding the untaken step makes the gradient of j right to second order in it.
            adjoint = z + mode.step
            moves = [part.rows.gather(adjoint) for part in joint.parts]
        total = conditions.rest + volume.value
        for expansion, move in zip(volume.expansions, moves, strict=True):
            total = total + expansion.value - (move * expansion.gradient).sum()
        rows, cols = joint.prior_pattern.indices(u.device)
        centred = conditions.centred(u)
        half = centred / 2 - adjoint
        products = centred.index_select(0, rows) * half.index_select(0, cols)
        products = products.addcmul(half.index_select(0, rows), centred.index_select(0, cols))
        selected = mode.covariance.selected().index_select(0, joint.prior_positions)
        weights = (products + selected) * joint.prior_pattern.multiplicity(u.device)
        return torch.add(total, conditions.precision @ weights, alpha=0.5), z
