"""Geometric anisotropy: correlation that reaches further in one direction than across it.

    H = [[c + a, b], [b, c − a]],   c = √(1 + a² + b²)

has determinant 1 for any (a, b), favours no compass direction, and is smooth at the identity, a = b = 0. The range
along an eigenvector of H is range · √eigenvalue.
"""

import math
from typing import final

import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.flags import require_flags
from spatiotorch.nn.constraints import Open
from spatiotorch.nn.parameter import Derived, Module, Parameter
from spatiotorch.nn.staging import transformed


@final
class Anisotropy(Module):
    """The matrix H of a Matérn field. Give one instance to several fields, and they share it.

    It reports H's entries, `anisotropy_ratio` (the longest range over the shortest) and `anisotropy_angle` (the
    direction of the longest, in degrees anticlockwise from the x axis, from 0 up to 180).
    """

    def __init__(self) -> None:
        super().__init__()
        self.stretch = Parameter([0.0, 0.0], reported=False)

    def forward(self) -> Tensor:
        """(H_xx, H_xy, H_yy)."""
        return entries_of(self.stretch.value)

    def assign(self, h_xx: float, h_xy: float, *, fixed: bool = False) -> None:
        """Start from this H, or hold it `fixed`. H_yy follows from the determinant."""
        require_flags(fixed=fixed)
        if not (0 < h_xx < math.inf and math.isfinite(h_xy)):
            raise InputError(f"H_xx must be positive and H_xy finite, but they are {h_xx} and {h_xy}.")
        h_yy = (1 + h_xy**2) / h_xx
        (self.stretch.fix if fixed else self.stretch.start)([(h_xx - h_yy) / 2, h_xy])

    def derived(self) -> dict[str, Derived]:
        h_xx, h_xy, h_yy, ratio, angle = transformed(_description, self.stretch)
        return {
            "H_xx": Derived(h_xx, bounds=Open()),
            "H_xy": Derived(h_xy),
            "H_yy": Derived(h_yy, bounds=Open()),
            "anisotropy_ratio": Derived(ratio, bounds=Open()),
            "anisotropy_angle": Derived(angle),
        }


def entries_of(stretch: Tensor) -> Tensor:
    a, b = stretch.unbind()
    c = torch.sqrt(1 + stretch @ stretch)
    return torch.stack([c + a, b, c - a])


def _description(stretch: Tensor) -> tuple[Tensor, ...]:
    h_xx, h_xy, h_yy = entries_of(stretch).unbind()
    # A circle has no long axis. Step off it before the root and the arctangent, whose gradients would be NaN.
    circle = stretch @ stretch == 0
    a, b = torch.where(circle, 1.0, stretch[0]), torch.where(circle, 0.0, stretch[1])
    ratio = (h_xx + h_yy) / 2 + torch.where(circle, 0.0, torch.hypot(a, b))
    return h_xx, h_xy, h_yy, ratio, (torch.rad2deg(torch.atan2(b, a)) / 2 + 180) % 180
