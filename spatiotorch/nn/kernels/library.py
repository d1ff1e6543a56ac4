"""GPyTorch, and the kernels that configs name. With r² = Σ ((x - x') / length-scale)² over the inputs:

rbf: exp(-r² / 2). matern32: (1 + √3 r) exp(-√3 r). linear: x · x'. quadratic: x · x' + x² · x'².
categorical: 1 for equal levels and 0 otherwise. constant: 1.
"""

import warnings
from typing import Any, TypeAlias, final

from torch import Tensor

from spatiotorch.nn.kernels.inputs import features

with warnings.catch_warnings():
    # Its dependency linear_operator warns, on being imported, of something that no user can mend.
    warnings.filterwarnings("ignore", "`torch.jit.script` is deprecated")
    import gpytorch

Kernel: TypeAlias = gpytorch.kernels.Kernel


@final
class PlainKernel(gpytorch.kernels.Kernel):
    """A linear, quadratic, categorical or constant kernel, without the variance that GPyTorch's own have."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind = kind

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if self.kind == "categorical":
            return ((x1 == x2)[..., 0] if diag else x1 == x2.mT).to(x1.dtype)
        left, right = features(self.kind, x1), features(self.kind, x2)
        return (left * right).sum(-1) if diag else left @ right.mT


def named_kernel(name: str, inputs: int) -> Kernel:
    if name == "rbf":
        return gpytorch.kernels.RBFKernel(ard_num_dims=inputs)
    return gpytorch.kernels.MaternKernel(nu=1.5, ard_num_dims=inputs) if name == "matern32" else PlainKernel(name)
