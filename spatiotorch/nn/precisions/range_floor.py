"""The lower bound of a range on a mesh.

Far below the spacing of the vertices a field is white noise among them, and only range * sd matters. A weak field
would slide along that ridge for ever. With a bound that the range can reach, the sd goes to zero or settles instead.
"""

from typing import final

import torch
from torch import Tensor

from spatiotorch.nn.constraints import Constraint


@final
class Resolvable(Constraint):
    """value = minimum * cosh(raw): logarithmic but for a fold at `minimum`, which gives way to a lower fixed value."""

    lower = 0.0
    minimum: Tensor

    def __init__(self, minimum: float) -> None:
        super().__init__()
        self.register_buffer("minimum", torch.tensor(minimum, dtype=torch.float64))

    def adapt(self, typical: Tensor) -> None:
        self.minimum = torch.where(typical > 0, torch.minimum(self.minimum, typical / 2), self.minimum)

    def forward(self, raw: Tensor) -> Tensor:
        return self.minimum * torch.cosh(raw)

    def inverse(self, value: Tensor) -> Tensor:
        return torch.where(value > 0, torch.acosh((value / self.minimum).clamp_min(1)), torch.nan)

    def past_fold(self, raw: Tensor) -> Tensor:
        return raw
