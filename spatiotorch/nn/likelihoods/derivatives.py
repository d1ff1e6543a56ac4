"""First and second derivatives of a function that acts on each row alone.

For f(v) with v of shape (rows, k) and f[i] depending on v[i] only, the gradient (rows, k) is one backward pass of
sum(f), and the curvature (rows, k, k) is k more.
"""

from collections.abc import Callable

import torch
from torch import Tensor


def row_derivatives(function: Callable[[Tensor], Tensor], v: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient and curvature of `function` in each row of `v`, themselves differentiable iff grad is enabled."""
    keep = torch.is_grad_enabled()
    with torch.enable_grad():
        # A view is a node of its own, so a `function` that also closes over `v` still gets partial derivatives.
        point = v.view_as(v) if keep and v.requires_grad else v.detach().requires_grad_()
        gradient = _slope(function(point), point, differentiable=True)
        curvature = torch.stack([_slope(column, point, differentiable=keep) for column in gradient.unbind(-1)], -2)
    return (gradient, curvature) if keep else (gradient.detach(), curvature.detach())


def _slope(values: Tensor, point: Tensor, differentiable: bool) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(point)
    (slope,) = torch.autograd.grad(
        values.sum(), point, create_graph=differentiable, retain_graph=True, allow_unused=True
    )
    return torch.zeros_like(point) if slope is None else slope
