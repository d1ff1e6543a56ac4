"""The Laplace approximation for exact Gaussian processes, and its implicit gradient.

With a the weights at the mode, nll = -log p(y | K a + c) + ½ aᵀ K a + ½ log det(I + K W). Let R = (K + W⁻¹)⁻¹, s the
derivative of the last part in f, v = (I + W K)⁻¹ s and z = K v. The gradient of nll is then that of

    ⟨R / 2 + (v - a / 2) aᵀ, K⟩ - log p + ½ ⟨diag Σ, W⟩ - zᵀ ∂(-log p)/∂f

with all but K and the likelihood's terms constant (Rasmussen and Williams 2006, section 5.5.1).
"""

import pandas as pd
import torch
from torch import Tensor

from spatiotorch.laplace.curvature import absolute_curvature
from spatiotorch.laplace.dense.joint import DenseJoint
from spatiotorch.laplace.dense.mode import DenseMode
from spatiotorch.laplace.dense.posterior import DensePosterior
from spatiotorch.laplace.engine import Engine
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.nn.model import LatentModel


class DenseEngine(Engine):
    state: DenseMode | None

    def __init__(self, model: LatentModel, table: pd.DataFrame) -> None:
        self.joint = DenseJoint(model, table)

    @property
    def factorizations(self) -> int:
        return self.joint.search.factorizations

    def _evaluate(self, tolerance: float) -> tuple[DenseMode, Tensor, Tensor | None]:
        joint = self.joint
        prior, constants, rest = joint.blocks.covariance(), joint.constants(), joint.observed.normaliser()
        with torch.no_grad():
            mode = joint.search(prior.detach(), constants.detach(), self._start, tolerance)
            point = mode.point
            value = point.value + rest + (mode.factor.logdet - (point.weights + point.slope) @ mode.shift) / 2
        surrogate = None
        if torch.is_grad_enabled():
            surrogate, skew = self._surrogate(mode, prior, constants)
            # What the log-determinant would change by in the last, untaken step.
            value, surrogate = value - skew @ mode.shift, surrogate + rest
        return mode, value, surrogate

    def information(self, vector: ParameterVector) -> Tensor:
        """Jᵀ R J for J the predictor's derivative at fixed weights; for those of K half, the average information."""
        assert self.state is not None
        joint, mode = self.joint, self.state
        shares = torch.ones(len(vector), dtype=torch.float64)
        for process in joint.sites.processes.values():
            shares[vector.entries_of(process.term)] = 0.5**0.5
        with torch.no_grad():
            total = mode.factor.explained(joint.predictor_slopes(mode, vector), diagonal=False).cpu()
        total *= shares * shares[:, None]
        if entries := vector.entries_of(joint.model.likelihood):
            with torch.enable_grad():
                value = joint.observed.kernel(mode.point.predictor[:, None]).sum() + joint.observed.normaliser()
                total += absolute_curvature(value, vector, entries)
        return total

    def posterior(self, vector: ParameterVector, root: Tensor) -> DensePosterior:
        return DensePosterior(self.joint, self._start, vector, root)

    @torch.no_grad()
    def latent(self) -> dict[str, Tensor]:
        assert self.state is not None
        return {name: part[:, 0] for name, part in self.joint.by_term(self.state.weights[:, None]).items()}

    def resume(self, latent: dict[str, Tensor]) -> None:
        sites = self.joint.sites
        guess = torch.stack([latent[name].to(sites.device) for name in sites.processes]).sum(0)
        # The values belong to rows, so those of another table are no guide.
        self.state, self._guess = None, guess if len(guess) == sites.n else None

    def _surrogate(self, mode: DenseMode, prior: Tensor, constants: Tensor) -> tuple[Tensor, Tensor]:
        blocks = self.joint.blocks
        with torch.no_grad():
            by_prior, variances = mode.factor.weights_and_variances()
        expansion, volume, skew = self.joint.volume(mode.point.process - mode.shift + constants, variances)
        with torch.no_grad():
            relaxed = mode.factor.relax(skew)
            adjoint = blocks.times(mode.factor.prior, relaxed)
            by_prior.mul_(0.5).addcmul_(blocks.pad(relaxed - mode.weights / 2), blocks.pad(mode.weights).mT)
        of_rows = expansion.value + volume - adjoint @ expansion.gradient[:, 0]
        return by_prior.reshape(-1) @ prior.reshape(-1) + of_rows, skew
