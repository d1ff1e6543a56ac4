"""A precision as a sum of Kronecker products over its axes: Q = Σ_r ⊗_a W[r, a]."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.linalg import Pattern
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.iid import Independent
from spatiotorch.nn.precisions.kronecker import Kronecker
from spatiotorch.nn.precisions.scaled import Scaled


class SumOfProducts(Precision, ABC):
    """A precision over several axes that is not one Kronecker product, such as one process for each variable."""

    @abstractmethod
    def _axes(self) -> list[tuple[Precision, Pattern]]:
        """From the slowest axis to the fastest: the module that lays it out, and the pattern of every W[r, a]."""

    @abstractmethod
    def _factors(self) -> list[Tensor]:
        """For each axis the values of W[:, a], shape (summands, nnz), or (1, nnz) if all summands share them."""


def axes_of(precision: Precision) -> list[tuple[Precision, Pattern]]:
    """As `SumOfProducts._axes`, for any precision. One with no known structure is a single axis."""
    if isinstance(precision, Kronecker):
        return axes_of(precision.outer) + axes_of(precision.inner)
    if isinstance(precision, Scaled):
        return axes_of(precision.base)
    return precision._axes() if isinstance(precision, SumOfProducts) else [(precision, precision.pattern)]


def factors_of(precision: Precision) -> list[Tensor]:
    """As `SumOfProducts._factors`, for any precision."""
    if isinstance(precision, Kronecker):
        outer, inner = factors_of(precision.outer), factors_of(precision.inner)
        a, b = max(map(len, outer)), max(map(len, inner))
        return [w if len(w) == 1 else torch.repeat_interleave(w, b, dim=0) for w in outer] + [
            w if len(w) == 1 else w.repeat(a, 1) for w in inner
        ]
    if isinstance(precision, Scaled):
        first, *others = factors_of(precision.base)
        return [first / precision.sd.value**2, *others]
    return precision._factors() if isinstance(precision, SumOfProducts) else [precision.values()[None]]


def named_axes(precision: Precision) -> dict[str, Precision]:
    """The axes by the names that operators use: an axis's `name` or column, and "space" for a mesh."""
    named: dict[str, Precision] = {}
    for axis, _ in axes_of(precision):
        name = axis.name if isinstance(axis, Independent) else ", ".join(axis.columns)
        name = name if axis.mesh is None else "space"
        if name in named:
            raise InputError(f"Two axes are called '{name}'. Each axis needs a name or a column of its own.")
        named[name] = axis
    return named
