"""How half the log-determinant of the Hessian changes with the rows' inputs."""

from functools import reduce

import torch
from torch import Tensor

from spatiotorch.laplace.sparse.covariance import Covariance
from spatiotorch.laplace.sparse.joint import Joint


class Volume:
    """The rows' share of s = ½ ⟨Σ, H⟩ with Σ constant, whose derivatives are those of ½ log det H.

    Build it with gradients enabled. `value` and `expansions` are then differentiable in the parameters too.
    """

    def __init__(self, joint: Joint, covariance: Covariance, inputs: list[Tensor]) -> None:
        self._joint = joint
        self._inputs = [v if v.requires_grad else v.detach().requires_grad_() for v in inputs]
        self.expansions = [part.expand(v) for part, v in zip(joint.parts, self._inputs, strict=True)]
        twice = []
        for assembly, expansion in zip(joint.assemblies, self.expansions, strict=True):
            twice.append((assembly.covariances(covariance.selected()) * expansion.curvature).sum())
            if (coupling := expansion.low_rank) is not None:
                basis, core = coupling.basis.detach(), coupling.core.detach()
                solved = covariance.solve(basis)
                twice += [2 * ((solved @ core) * coupling.basis).sum(), ((basis.T @ solved) * coupling.core).sum()]
        self.value = reduce(torch.add, twice) / 2

    def slope(self) -> Tensor:
        """∂s/∂u."""
        shares = []
        if self.value.requires_grad:
            slopes = torch.autograd.grad(self.value, self._inputs, retain_graph=True, allow_unused=True)
            pairs = zip(self._joint.parts, slopes, strict=True)
            shares = [part.rows.scatter(slope) for part, slope in pairs if slope is not None]
        return reduce(torch.add, shares) if shares else self.value.new_zeros(self._joint.layout.full_size)
