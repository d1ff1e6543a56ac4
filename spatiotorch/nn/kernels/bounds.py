"""The bounds of a GPyTorch kernel's parameter as a constraint of ours."""

import math
from typing import Any, final

import torch
from torch import Tensor

from spatiotorch.conventions import conventions
from spatiotorch.nn.constraints import Constraint, Open, Real


def constraint_from(bounds: Any, like: Tensor, is_positive: bool) -> Constraint:
    """`bounds` is a GPyTorch constraint or None, of a parameter that is shaped `like` this."""
    if bounds is None:
        return Real()
    lower, upper = (
        end.detach().double().expand_as(like).reshape(-1) for end in (bounds.lower_bound, bounds.upper_bound)
    )
    if conventions() < 2:
        return Real() if lower.max().isinf() else Open(float(lower.max()), float(upper.min()))
    if is_positive:
        lower = lower.clamp_min(0)
    if (lower == lower[0]).all() and (upper == upper[0]).all() and lower[0].isfinite():
        return Open(float(lower[0]), float(upper[0]))
    return EntryBounds(lower.squeeze(), upper.squeeze())


@final
class EntryBounds(Constraint):
    """Open bounds that differ along the last axis, or an upper bound alone. Priors and intervals take the widest."""

    least: Tensor
    most: Tensor

    def __init__(self, least: Tensor, most: Tensor) -> None:
        super().__init__()
        self.lower, self.upper = float(least.min()), float(most.max())
        self.register_buffer("least", least.clone(), persistent=False)
        self.register_buffer("most", most.clone(), persistent=False)

    def forward(self, raw: Tensor) -> Tensor:
        least, most = (end.nan_to_num(posinf=0, neginf=0) for end in (self.least, self.most))
        between = least + (most - least) * torch.sigmoid(raw)
        return self._by_kind(between, least + raw.exp(), most - (-raw).exp(), raw)

    def inverse(self, value: Tensor) -> Tensor:
        above, below = (value - self.least).log(), (self.most - value).log()
        return self._by_kind(above - below, above, -below, value)

    def _by_kind(self, both: Tensor, only_least: Tensor, only_most: Tensor, neither: Tensor) -> Tensor:
        has_most = self.most < math.inf
        with_least, without = torch.where(has_most, both, only_least), torch.where(has_most, only_most, neither)
        return torch.where(self.least > -math.inf, with_least, without)
