"""Path matrices P, in which P[i, j] is the direct effect of latent value j on latent value i.

An elementary operator acts along one named axis and is the identity along the others. `a * b` is the Kronecker product
of operators on different axes, a number or a `Coefficient` scales, and `a + b` adds:

    Coefficient("year") * Lag("year") + Coefficient("cohort") * Lag("age") * Lag("year")
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any, final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.domains.elements import Elements
from spatiotorch.errors import InputError
from spatiotorch.linalg import as_scipy
from spatiotorch.linalg.structure import Arrays
from spatiotorch.messages import listing
from spatiotorch.nn.capabilities import OverTime
from spatiotorch.nn.parameter import Module
from spatiotorch.nn.paths.axes import Nodes, Places
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.nn.precisions.variables import Variables
from spatiotorch.nn.sharing import once_per_evaluation
from spatiotorch.tables.levels import level_value


@dataclass(frozen=True)
class Summand:
    """constant × the coefficients × the Kronecker product of `factors`, which are listed by axis."""

    constant: float = 1.0
    coefficients: tuple["Coefficient", ...] = ()
    factors: dict[str, "Elementary"] = field(default_factory=dict)

    def times(self, other: "Summand") -> "Summand":
        if both := sorted(self.factors.keys() & other.factors.keys()):
            raise InputError(f"A path has two operators on the axis '{both[0]}'. Give one, such as a lag of 2.")
        factors = {**self.factors, **other.factors}
        return Summand(self.constant * other.constant, self.coefficients + other.coefficients, factors)


class Operator(Module, ABC):
    """A path matrix, or a part of one."""

    @abstractmethod
    def summands(self) -> list[Summand]:
        """The operator, multiplied out."""

    def __add__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            return NotImplemented
        return Sum(self.summands() + other.summands())

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -1 * other

    def __neg__(self) -> "Operator":
        return -1 * self

    def __mul__(self, other: "Operator | float") -> "Operator":
        if isinstance(other, Operator):
            return Sum([a.times(b) for a in self.summands() for b in other.summands()])
        if not isinstance(other, Real):
            return NotImplemented
        if not math.isfinite(other):
            raise InputError(f"A path cannot be scaled by {other}.")
        return Sum([a.times(Summand(float(other))) for a in self.summands()])

    def __rmul__(self, other: float) -> "Operator":
        return self * other


@final
class Sum(Operator):
    """What arithmetic on operators gives. An empty sum has no paths."""

    def __init__(self, summands: list[Summand]) -> None:
        super().__init__()
        self._summands = summands
        self.parts = torch.nn.ModuleList({id(part): part for s in summands for part in s.factors.values()}.values())

    def summands(self) -> list[Summand]:
        return list(self._summands)


@final
class Coefficient(Operator):
    """The strength of a path, reported as `path[name]`. Coefficients of one name in one precision are one parameter."""

    def __init__(self, name: str, *, start: float | None = None, fixed: float | None = None) -> None:
        super().__init__()
        if start is not None and fixed is not None:
            raise InputError(f"The path '{name}' has both a start and a fixed value. Give one of them.")
        self.name, self.start, self.fixed = name, start, fixed

    def summands(self) -> list[Summand]:
        return [Summand(coefficients=(self,))]


@final
class Identity(Operator):
    """The identity along every axis. It is implied along any axis that a path does not name."""

    def summands(self) -> list[Summand]:
        return [Summand()]


class Elementary(Operator, ABC):
    """A matrix along the axis named `axis`. A subclass gives `_entries`, and `_values` too if they are estimated."""

    def __init__(self, axis: str) -> None:
        super().__init__()
        self.axis = axis

    def _setup(self, along: Precision, table: pd.DataFrame) -> None:
        """Learn from the observations, once the axis has."""

    @abstractmethod
    def _entries(self, along: Precision) -> sp.coo_array:
        """The matrix for this axis. It is asked for again when the axis is extended."""

    def _values(self) -> Tensor | None:
        """Differentiable values that replace those of `_entries`, in their order; None if those are constant."""
        return None

    @property
    def _key(self) -> Hashable:
        """Equal for operators that are the same matrix, so that their paths are assembled together."""
        return id(self)

    def summands(self) -> list[Summand]:
        return [Summand(factors={self.axis: self})]

    def _unsuited(self, needed: str) -> InputError:
        return InputError(f"{type(self).__name__} needs {needed}, which the axis '{self.axis}' is not.")


@final
class Lag(Elementary):
    """From each step of an ordered axis to the one `steps` later. Paths that would leave the axis are dropped."""

    def __init__(self, axis: str, steps: int = 1) -> None:
        super().__init__(axis)
        if not isinstance(steps, Integral) or steps < 1:
            raise InputError(f"A lag along '{axis}' must be a whole number of steps, 1 or more, not {steps!r}.")
        self.steps: int = int(steps)

    @property
    def _key(self) -> Hashable:
        return "lag", self.steps

    def _entries(self, along: Precision) -> sp.coo_array:
        if not isinstance(along, OverTime):
            raise self._unsuited("an ordered axis")
        if self.steps >= along.size:
            raise InputError(
                f"A lag of {self.steps} along '{self.axis}' joins nothing, as the axis has {along.size} step(s). "
                "Shorten the lag, or remove the path."
            )
        return sp.eye_array(along.size, k=-self.steps, format="coo")


@final
class Arrow(Elementary):
    """From one variable, or level, to another or to itself."""

    def __init__(self, axis: str, source: object, target: object) -> None:
        super().__init__(axis)
        self.source, self.target = str(level_value(source)), str(level_value(target))

    @property
    def _key(self) -> Hashable:
        return "arrow", self.source, self.target

    def _entries(self, along: Precision) -> sp.coo_array:
        if not isinstance(along, Variables | IID):
            raise self._unsuited("an axis of variables or levels")
        labels = along.levels.labels
        for name in (self.source, self.target):
            if name not in labels:
                raise InputError(
                    f"The arrow {self.source} -> {self.target} names '{name}', but '{self.axis}' has only "
                    f"{listing(labels, 25)}."
                )
        place = [labels.index(self.target)], [labels.index(self.source)]
        return sp.coo_array(([1.0], place), shape=(along.size, along.size))


@final
class Neighbours(Elementary):
    """The mean of a place's neighbours on a grid or graph: diag(A 1)⁻¹ A, a simultaneous autoregression's weights."""

    @property
    def _key(self) -> Hashable:
        return "neighbours"

    def _entries(self, along: Precision) -> sp.coo_array:
        if not isinstance(along, Places):
            raise self._unsuited("a grid or a graph")
        return along.graph.averaging().tocoo()


@final
class Diffusion(Elementary):
    """(diag(A 1)⁻¹ A - I) / h² on a grid with cells of side h, or on a graph with h = 1; -C⁻¹ G / 4 on a mesh.

    Its coefficient is the mean squared displacement that it causes, in the squared units of the coordinates.
    """

    @property
    def _key(self) -> Hashable:
        return "diffusion"

    def _entries(self, along: Precision) -> sp.coo_array:
        if (elements := elements_of(along)) is not None:
            return sp.coo_array(sp.diags_array(-0.25 / elements.mass) @ elements.stiffness)
        if not isinstance(along, Places):
            raise self._unsuited("a grid, a graph or a mesh")
        return along.graph.diffusion().tocoo()


def elements_of(along: Precision) -> Elements | None:
    """Those of an axis of vertices. Across the land of a barrier the stiffness is as small as it is for the field."""
    if along.mesh is None or along.size != along.mesh.n_vertices:
        return None
    return replace(along.mesh.elements(getattr(along, "_triangle_weights", None)), mass=along.mesh.elements().mass)


@final
class Ancestor(Elementary):
    """From each node of a phylogeny to its children."""

    @property
    def _key(self) -> Hashable:
        return "ancestor"

    def _entries(self, along: Precision) -> sp.coo_array:
        if not isinstance(along, Nodes):
            raise self._unsuited("a tree")
        children = np.flatnonzero(along.parents >= 0)
        return sp.coo_array((np.ones(len(children)), (children, along.parents[children])), shape=(along.size,) * 2)


@final
class Matrix(Elementary):
    """A matrix of your own along an axis: a constant one, or one that a module gives.

    Args:
        axis: the name of the axis.
        matrix: a sparse or dense matrix, or a module whose `forward()` gives one. A dense tensor is stored whole, so
            for a large matrix return a sparse tensor whose entries keep their places, or give `pattern`.
        pattern: a sparse matrix with an entry wherever the module's may have one. The module may then return just the
            values, row by row, as in the `data` of a sorted CSR matrix.
    """

    def __init__(self, axis: str, matrix: Any, *, pattern: Any = None) -> None:
        super().__init__(axis)
        self.module = matrix if isinstance(matrix, torch.nn.Module) else None
        if self.module is None and pattern is not None:
            raise InputError(f"`pattern` is for a module. The constant matrix along '{axis}' is its own pattern.")
        given = matrix if self.module is None else pattern
        self._constant = None if given is None else sp.csr_array(as_scipy(given)).sorted_indices()
        if self._constant is not None and not np.isfinite(self._constant.data).all():
            raise InputError(f"The matrix along '{axis}' has missing or infinite entries.")

    def _entries(self, along: Precision) -> sp.coo_array:
        matrix = self._pattern() if self._constant is None else sp.coo_array(self._constant)
        if matrix.shape != (along.size, along.size):
            raise InputError(f"The axis '{self.axis}' has {along.size} values, but its matrix is {matrix.shape}.")
        self._places = Arrays(np.stack(matrix.coords).astype(np.int64))
        return matrix

    @torch.no_grad()
    def _pattern(self) -> sp.coo_array:
        given = self._given()
        if given.ndim != 2:
            raise InputError(f"The module along '{self.axis}' gives no matrix. For its values alone, give `pattern`.")
        if not given.is_sparse:
            return sp.coo_array(np.ones(given.shape))
        return sp.coo_array((np.ones(given._nnz()), tuple(given.indices().cpu().numpy())), shape=tuple(given.shape))

    def _given(self) -> Tensor:
        assert self.module is not None
        if not isinstance(given := self.module(), Tensor):
            raise InputError(f"The module along '{self.axis}' must give a tensor, not a {type(given).__name__}.")
        return given if given.layout == torch.strided else given.to_sparse_coo().coalesce()

    @once_per_evaluation
    def _values(self) -> Tensor | None:
        if self.module is None:
            return None
        given = self._given()
        (places,) = self._places.on(given.device)
        if given.is_sparse and not torch.equal(given.indices(), places):
            raise InputError(
                f"The entries of the sparse matrix along '{self.axis}' are not where they were, or where `pattern` "
                "has them. Store the same entries at every call, also those that are zero."
            )
        if given.ndim == 1 and len(given) != places.shape[1]:
            raise InputError(f"The pattern along '{self.axis}' has {places.shape[1]} entries, but got {len(given)}.")
        if given.is_sparse or given.ndim == 1:
            return given.values() if given.is_sparse else given
        return given.reshape(-1).index_select(0, places[0] * len(given) + places[1])
