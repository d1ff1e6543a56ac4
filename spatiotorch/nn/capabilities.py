"""What a module can do for an analysis. Any module, a user's too, offers a capability by inheriting its class.

One more needs no class: a precision lives on a mesh if its `mesh` is set.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.nn.precisions.base import Precision


class OverTime:
    """For a precision of one column whose values are equal steps of it, in order, which `entries` labels.

    It can then carry a `Lag`, and be a model's `time`. With `covers` and `extend`, the model forecasts.
    """


class VariesBy(ABC):
    """For a term that is its precision's values times a covariate, such as a local trend."""

    @abstractmethod
    def multiplier(self, table: pd.DataFrame) -> np.ndarray:
        """The covariate at each row. It reads those of the term's `columns` that its precision does not."""


class HasPaths(ABC):
    """For a module whose latent values follow x = P x + e, so that a change in one can be followed to the others."""

    @abstractmethod
    def as_paths(self) -> Precision:
        """A `graphical.PathPrecision` that is set up, and whose operators read this module's parameters."""


@dataclass(frozen=True)
class Gompertz:
    """The dynamics x[t + 1] = a + (I + B) x[t] + e of several species at one site.

    Attributes:
        species: their labels, in the order of the matrices.
        interactions: B, in which B[i, j] is the effect of species j on the growth of species i.
        process_covariance: that of e. Without it there is no stationary variance or reactivity.
        productivity: a. Without it there is no equilibrium or drift.
        rank: that of B, if the module holds it fixed.
        caveat: a sentence that limits what these describe.
    """

    species: Sequence[object]
    interactions: Tensor
    process_covariance: Tensor | None = None
    productivity: Tensor | None = None
    rank: int | None = None
    caveat: str = ""


class HasInteractions(ABC):
    """For a module that gives an interaction matrix, and so has eigenvalues and measures of stability."""

    @abstractmethod
    def gompertz(self) -> Gompertz | None:
        """The dynamics at the present parameters, computed afresh; None if this module's are not of that form."""


def spatial_precisions(root: torch.nn.Module) -> list[Precision]:
    """The precisions that put values on a mesh themselves, as a Matérn does, and not by holding one that does."""
    on_mesh = [module for module in root.modules() if _is_on_mesh(module)]
    return [p for p in on_mesh if isinstance(p, Precision) and not any(map(_is_on_mesh, list(p.modules())[1:]))]


def _is_on_mesh(module: torch.nn.Module) -> bool:
    return isinstance(module, Precision) and module.mesh is not None
