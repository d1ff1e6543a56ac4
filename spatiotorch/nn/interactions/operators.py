"""The path operators of community dynamics, along the axes of time, species and space."""

from typing import Literal, final

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.linalg.structure import Arrays
from spatiotorch.nn.interactions.base import Interactions
from spatiotorch.nn.interactions.covariates import Covariates, varies
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.paths.operators import Elementary
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.dynamics import Stages

Origin = Literal["previous", "productivity", "same"]


@final
class Modifier:
    """One covariate of the interactions, which varies either in time or in space."""

    def __init__(self, covariates: Covariates, position: int) -> None:
        self._covariates, self._position = covariates, position
        self.name = covariates.formulas["interactions_by"].names[position]
        self.is_spatial = varies(self._whole(), 1)

    def values(self, size: int) -> np.ndarray:
        whole = self._whole()
        if varies(whole, 0 if self.is_spatial else 1):
            raise InputError(
                f"'{self.name}' varies in both time and space, but interactions can follow only one of the two. Give "
                "it one value for each time, such as that year's mean, or one for each place."
            )
        return np.broadcast_to(whole[0] if self.is_spatial else whole[:, 0], size)

    def _whole(self) -> np.ndarray:
        return self._covariates.values.arrays[-1][..., self._position]


@final
class Inflow(Elementary):
    """Into each time, from the time before, the productivity or that time itself; times any `modifier`."""

    def __init__(self, axis: str, origin: Origin, modifier: Modifier | None = None) -> None:
        super().__init__(axis)
        self.origin, self.modifier = origin, modifier

    def _entries(self, along: Precision) -> sp.coo_array:
        first = int(isinstance(along, Stages))
        targets = np.arange(first + (self.origin == "previous"), along.size)
        sources = {"previous": targets - 1, "productivity": 0 * targets, "same": targets}[self.origin]
        weights = np.ones(along.size - first) if self.modifier is None else self.modifier.values(along.size - first)
        return sp.coo_array((weights[targets - first], (targets, sources)), shape=(along.size, along.size))


@final
class AtEachPlace(Elementary):
    """Multiplies the value at each place by a modifier."""

    def __init__(self, axis: str, modifier: Modifier) -> None:
        super().__init__(axis)
        self.modifier = modifier

    def _entries(self, along: Precision) -> sp.coo_array:
        return sp.coo_array((self.modifier.values(along.size), np.diag_indices(along.size)), shape=(along.size,) * 2)


@final
class Transition(Elementary):
    """I + B. Only entries that can be other than zero are stored, which may leave the species as separate problems."""

    def __init__(self, axis: str, interactions: Interactions) -> None:
        super().__init__(axis)
        self.interactions = interactions
        self._stored = interactions.nonzero | np.eye(interactions.size, dtype=bool)
        self._places = Arrays(np.flatnonzero(self._stored))

    def _entries(self, along: Precision) -> sp.coo_array:
        return sp.coo_array(self._stored.astype(float))

    def _values(self) -> Tensor:
        matrix = self.interactions()
        carried = matrix + torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
        return carried.reshape(-1).index_select(0, *self._places.on(matrix.device))


@final
class Change(Elementary):
    """How B changes with a modifier: row `position` of `changes`, at the entries `stored`."""

    def __init__(self, axis: str, changes: Parameter, position: int, stored: np.ndarray) -> None:
        super().__init__(axis)
        self.changes, self._position, self._stored = changes, position, stored

    def _entries(self, along: Precision) -> sp.coo_array:
        return sp.coo_array(self._stored.astype(float))

    def _values(self) -> Tensor:
        return self.changes.value[self._position]


@final
class OneSpecies(Elementary):
    def __init__(self, axis: str, position: int) -> None:
        super().__init__(axis)
        self.position = position

    def _entries(self, along: Precision) -> sp.coo_array:
        return sp.coo_array(([1.0], ([self.position], [self.position])), shape=(along.size, along.size))
