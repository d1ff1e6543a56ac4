"""The inputs of a Gaussian process, as a matrix of rows by inputs, and the length-scales that they can show."""

import hashlib
import warnings
from collections.abc import Sequence
from typing import final

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.domains.coordinates import DEGREE_NAME, PLANAR_NAME
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.formulas.expression import Expression
from spatiotorch.nn.constraints import Open
from spatiotorch.nn.parameter import Labels, Parameter
from spatiotorch.nn.priors import HalfStudentT, Reciprocal
from spatiotorch.tables import Levels

STATIONARY = ("rbf", "matern32")
KERNELS = (*STATIONARY, "linear", "quadratic", "categorical", "constant")
# Between the shortest and the longest length-scale, on a log scale. A start that is too short finds its way up more
# surely than one that is too long finds its way down, since that leaves the detail to the observation error.
FIRST_START = 0.3


@final
class Inputs:
    """Expressions over columns or, for the categorical kernel, one column of levels.

    Attributes:
        lower, upper: each input's least and greatest value among the observations.
        shortest, longest: for each input, the span of length-scales from which a search may start.
        magnitude: the typical size of a process with this kernel and a variance of 1.
    """

    def __init__(self, inputs: str | Sequence[str], kernel: str | None) -> None:
        self.names = [inputs] if isinstance(inputs, str) else list(inputs)
        if kernel is not None and kernel not in KERNELS:
            raise InputError(f"There is no kernel {kernel!r}. The kernels are {', '.join(KERNELS)}.")
        if (kernel == "constant") == bool(self.names) or (kernel == "categorical" and len(self.names) > 1):
            takes = {"constant": "no inputs", "categorical": "one column"}.get(kernel or "", "one input or more")
            raise InputError(f"The {kernel or 'given'} kernel takes {takes}, but has {self.names}.")
        if len(set(self.names)) < len(self.names):
            raise InputError(f"The inputs {self.names} repeat one another. Name each once.")
        self.kernel = kernel
        self._expressions = [] if kernel == "categorical" else [Expression(name) for name in self.names]

    @property
    def columns(self) -> tuple[str, ...]:
        if self.kernel == "categorical":
            return tuple(self.names)
        return tuple(dict.fromkeys(name for expression in self._expressions for name in expression.columns))

    def learn(self, table: pd.DataFrame, own: np.ndarray) -> None:
        """`own` marks the rows that the term applies to. Constants, as of `scale`, are those of the whole table."""
        if self.kernel == "categorical":
            self._levels = Levels(table[own], self.names[0])
        for expression in self._expressions:
            expression.learn(table)
        values = self(table[own])
        self.lower, self.upper = values.min(axis=0), values.max(axis=0)
        self.magnitude = 1.0
        if not self._expressions:
            return
        for name, low, high in zip(self.names, self.lower, self.upper, strict=True):
            if low == high:
                raise InputError(f"The input '{name}' is {low:g} in every row, so it can explain nothing. Remove it.")
        self.shortest, self.longest = length_scale_span(np.unique(values, axis=0))
        if self.kernel in STATIONARY:
            self._warn_if_degrees()
        if self.kernel in ("linear", "quadratic"):
            self.magnitude = float(features(self.kernel, torch.as_tensor(values)).square().sum(1).mean().sqrt())

    def __call__(self, table: pd.DataFrame) -> np.ndarray:
        """Shape (rows, inputs). Levels are numbered, with numbers of their own for any that are new."""
        if self.kernel != "categorical":
            return np.column_stack([np.zeros((len(table), 0)), *(e(table) for e in self._expressions)])
        codes = self._levels.codes(table, unknown="allow")
        if (new := codes < 0).any():
            # A new level must have the same number in every table, and one that no other level has.
            unseen = Levels(table[new], self.names[0])
            digests = [hashlib.sha256(label.encode()).digest()[:6] for label in unseen.labels]
            codes[new] = np.array([-1 - int.from_bytes(digest) for digest in digests])[unseen.codes(table[new])]
        return codes[:, None].astype(float)

    def _warn_if_degrees(self) -> None:
        """By names alone, as temperature and salinity fill a box of the globe too. An expression may convert units."""
        degrees = [
            name
            for name, expression, low, high in zip(self.names, self._expressions, self.lower, self.upper, strict=True)
            if list(expression.columns) == [name.strip("`")] and -180 <= low < high <= 360
            if DEGREE_NAME.search(name.lower()) and not PLANAR_NAME.search(name.lower())
        ]
        if len(degrees) > 1:
            warnings.warn(
                f"'{degrees[0]}' and '{degrees[1]}' look like longitude and latitude but are used as planar inputs. "
                "That distorts distances, and the default prior all but rules out length-scales under half a degree. "
                "Project them to kilometres in the table, or use `scalable: true` with a `mesh` and `crs: auto`. If "
                "they are planar already, names that end in _km or _m say so.",
                SpatiotorchWarning,
                stacklevel=2,
            )


def length_scale_span(sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the spacing of distinct sites (sites, inputs) to more than their spread, for each input."""
    from scipy.spatial import KDTree

    spread = sites.std(axis=0)
    spread = np.where(spread > 0, spread, spread.max())
    spacing = np.median(KDTree(sites / spread).query(sites / spread, 2)[0][:, 1]) * spread
    # The default prior all but rules out length-scales below a half.
    shortest = np.maximum(spacing, np.minimum(0.5, spread / 2))
    return shortest, np.maximum(2 * spread, 4 * shortest)


def between(shortest: np.ndarray, longest: np.ndarray, share: float | np.ndarray = FIRST_START) -> Tensor:
    """The length-scales that lie this share of the way along their span, on a log scale."""
    return torch.as_tensor(shortest * (longest / shortest) ** share)


def length_scales(labels: Labels, start: Tensor, unit: float = 1.0) -> Parameter:
    """Length-scales with the default prior: unit / length-scale is half-t with 4 degrees of freedom and scale 1."""
    values = start.expand([len(axis) for axis in labels]).clone()
    return Parameter(values, Open(), labels=labels, prior=Reciprocal(HalfStudentT(4, 1 / unit)))


def features(kernel: str, inputs: Tensor) -> Tensor:
    """The φ, along the last axis, for which a linear, quadratic or constant kernel is φ(x) · φ(x')."""
    if kernel == "constant":
        return inputs.new_ones(*inputs.shape[:-1], 1)
    return torch.cat([inputs, inputs.square()], dim=-1) if kernel == "quadratic" else inputs
