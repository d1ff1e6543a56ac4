"""The precision of the simultaneous equation x = P x + e with e ~ N(0, V) (Thorson 2025):

    Q = (I - P)ᵀ V⁻¹ (I - P),    log det Q = 2 log |det(I - P)| - log det V.

Along an axis whose operators never lead back to where they began, such as lags, I - P is block triangular with equal
diagonal blocks. Such axes are struck out before the determinant is taken, which often leaves nothing.
"""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.errors import InputError, NumericalError
from spatiotorch.linalg.structure import Arrays, Structure
from spatiotorch.linalg.unsymmetric import Determinant, GeneralSolver, Solve, components
from spatiotorch.nn.capabilities import Gompertz, HasInteractions, HasPaths
from spatiotorch.nn.constraints import Constraint
from spatiotorch.nn.parameter import Parameter, reconstrain
from spatiotorch.nn.paths.assembly import Expansion, KroneckerSum, Sandwich
from spatiotorch.nn.paths.gompertz import gompertz_of
from spatiotorch.nn.paths.operators import Arrow, Diffusion, Operator, Sum, Summand
from spatiotorch.nn.paths.separable import axes_of, factors_of, named_axes
from spatiotorch.nn.paths.stability import extreme_eigenvalues
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.variables import assign_shared
from spatiotorch.nn.torch_layers import cast_layers


@final
class Strength(Constraint):
    """Any real number: unit × sinh(pace × raw), so that a value many times its expected size is still soon reached."""

    unit: Tensor
    pace: Tensor

    def __init__(self, unit: Tensor, pace: Tensor) -> None:
        super().__init__()
        self.register_buffer("unit", unit)
        self.register_buffer("pace", pace)

    def forward(self, raw: Tensor) -> Tensor:
        return self.unit * torch.sinh(self.pace * raw)

    def inverse(self, value: Tensor) -> Tensor:
        return torch.asinh(value / self.unit) / self.pace


@final
class PathPrecision(Precision, HasPaths, HasInteractions):
    """Latent values that affect one another along `paths`, and are driven by `exogenous` variation.

    Args:
        paths: the operator P, or None for no paths.
        exogenous: V⁻¹. Its Kronecker factors are the axes, each named by its column; a mesh is named "space".

    Attributes:
        path: the coefficients, labelled by `names`; None if there are none.
        axes: after `setup`, the module that lays out each axis, from the slowest to the fastest.
    """

    axes: dict[str, Precision]
    path: Parameter | None
    one: Tensor

    def __init__(self, paths: Operator | None, exogenous: Precision) -> None:
        super().__init__()
        if not isinstance(paths, Operator | None) or not isinstance(exogenous, Precision):
            raise InputError(
                "PathPrecision takes an operator, such as Coefficient('rho') * Lag('year'), and then a precision, "
                f"not a {type(paths).__name__} and a {type(exogenous).__name__}."
            )
        self.paths = Sum([] if paths is None else paths.summands())
        self.exogenous, self.mesh = exogenous, exogenous.mesh
        self.axes = {}
        summands = self.paths.summands()
        coefficients = [coefficient for summand in summands for coefficient in summand.coefficients]
        self.names = list(dict.fromkeys(coefficient.name for coefficient in coefficients))
        self.path = None
        if self.names:
            ones = torch.ones(len(self.names), dtype=torch.float64)
            self.path = Parameter(0 * ones, Strength(ones, ones.clone()), labels=[self.names])
            assign_shared(self.path, self.names, [(c.name, c.start, c.fixed) for c in coefficients])
        # Row 0 is the I of I - P. A summand with fewer coefficients than another is padded with ones.
        sources = np.full((len(summands) + 1, max([1, *(len(s.coefficients) for s in summands)])), len(self.names))
        for row, summand in enumerate(summands, 1):
            sources[row, : len(summand.coefficients)] = [self.names.index(c.name) for c in summand.coefficients]
        self._scaling = Arrays(sources, np.array([1.0, *(-summand.constant for summand in summands)]))
        self.register_buffer("one", torch.ones(1, dtype=torch.float64), persistent=False)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.exogenous.columns

    def setup(self, table: pd.DataFrame) -> None:
        self.exogenous.setup(table)
        axes = named_axes(self.exogenous)
        for name, operator in (factor for summand in self.paths.summands() for factor in summand.factors.items()):
            if name in axes:
                operator._setup(axes[name], table)
        cast_layers(self.paths)
        self._index()
        self._suggest({})
        try:
            with torch.no_grad():
                self._log_jacobian()
        except NumericalError as error:
            raise InputError(
                f"The model is singular as written. {error} Change those fixed or starting values."
            ) from None

    def covers(self, table: pd.DataFrame) -> bool:
        return self.exogenous.covers(table)

    def extend(self, table: pd.DataFrame) -> None:
        self.exogenous.extend(table)
        self._index()

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        return self.exogenous.project(table)

    def entries(self) -> pd.DataFrame:
        return self.exogenous.entries()

    def values(self) -> Tensor:
        return self._sandwich(factors_of(self.exogenous), self._system.factors(self._weights()))

    def logdet(self) -> Tensor:
        return 2 * self._log_jacobian() + self.exogenous.logdet()

    @torch.no_grad()
    def solve(self, b: Tensor) -> Tensor:
        solve = self._factor()
        return solve(self.exogenous.solve(solve(b.reshape(len(b), -1), True)), False).reshape(b.shape)

    @torch.no_grad()
    def colour(self, noise: Tensor) -> Tensor:
        return self.propagate(self.exogenous.colour(noise))

    @torch.no_grad()
    def propagate(self, impulse: Tensor) -> Tensor:
        """(I - P)⁻¹ impulse, for shape (size,) or (size, m): where a change in e ends up. Not differentiable."""
        return self._factor()(impulse.reshape(len(impulse), -1), False).reshape(impulse.shape)

    def as_paths(self) -> "PathPrecision":
        return self

    def gompertz(self) -> Gompertz | None:
        return gompertz_of(self.axes, self.paths.summands(), self.strengths(), self.exogenous)

    def system(self) -> tuple[Structure, Tensor]:
        """The places and the differentiable values of the entries of I - P."""
        expansion = self._whole()[0]
        return expansion.structure, expansion(self._system.factors(self._weights()))

    def strengths(self) -> Tensor:
        """The number that multiplies each summand of `paths`."""
        return -self._weights()[1:]

    def _suggest(self, spread: dict[str, float]) -> None:
        """Start the coefficients, given the standard deviations of those variables for which they are known.

        None starts at zero: in a survey of every other year, zero is a stationary point whatever the data say.
        """
        if self.path is None:
            return
        units, paces, repeats = {}, {}, {}
        for summand in reversed(self.paths.summands()):
            if len(summand.coefficients) == 1 and summand.constant:
                name = summand.coefficients[0].name
                units[name], paces[name], repeats[name] = self._unit(summand, spread), _pace(summand), _carried(summand)
        unit = self.one.new_tensor([units.get(name, 1.0) for name in self.names])
        crowd = [sum(_overlap(repeats.get(name), other) for other in repeats.values()) for name in self.names]
        reconstrain(self.path, Strength(unit, unit.new_tensor([paces.get(name, 0.5) for name in self.names])))
        self.path.suggest(unit * unit.new_tensor([min(0.5, 0.8 / count) if count else 0.05 for count in crowd]))

    def _unit(self, summand: Summand, spread: dict[str, float]) -> float:
        """The coefficient at which the path carries about all of a value."""
        unit = 1 / abs(summand.constant)
        for name, operator in summand.factors.items():
            if isinstance(operator, Arrow):
                unit *= spread.get(operator.target, 1.0) / spread.get(operator.source, 1.0)
            elif operator._values() is None:
                unit /= abs(operator._entries(self.axes[name])).sum(axis=1).max() or 1.0
        return unit

    def _weights(self) -> Tensor:
        sources, constants = self._scaling.on(self.one.device)
        padded = self.one if self.path is None else torch.cat([self.path.value, self.one])
        return math.prod((padded.index_select(0, column) for column in sources.T), start=constants)

    def _index(self) -> None:
        self.axes = named_axes(self.exogenous)
        summands = [Summand(), *self.paths.summands()]
        if unknown := [name for summand in summands for name in summand.factors if name not in self.axes]:
            raise InputError(f"A path runs along '{unknown[0]}', but the axes are {', '.join(self.axes)}.")
        self._system = KroneckerSum(self.axes, summands)
        with torch.no_grad():
            inside = factors_of(self.exogenous)
        self._sandwich = Sandwich([pattern for _, pattern in axes_of(self.exogenous)], inside, self._system)
        self.pattern = self._sandwich.pattern
        self._expanded: tuple[Expansion, GeneralSolver] | None = None
        axes, looping = _cyclic_part(self.axes, summands)
        self._loops = None
        if len(looping) > 1:
            inner = [summands[s] for s in looping]
            block = KroneckerSum(axes, inner)
            expansion = block.expansion()
            constants = Arrays(np.array(looping), extreme_eigenvalues(axes, inner))
            self._loops = constants, block, expansion, Determinant(expansion.structure)

    def _log_jacobian(self) -> Tensor:
        if self._loops is None:
            return self.one.new_zeros(())
        constants, block, expansion, determinant = self._loops
        (looping, eigenvalues), suspects = constants.on(self.one.device), constants.arrays[0].tolist()
        weights = self._weights().index_select(0, looping)
        if len(eigenvalues) and bool((eigenvalues @ weights.detach() < -1e-9).any()):
            raise NumericalError(
                f"I - P is past a singular point{self._at(suspects)}: simultaneous paths among places give back more "
                "than enters them. Neighbours must weigh less than 1, and diffusion cannot be far below 0."
            )
        with self._explained(suspects):
            return self.size // expansion.structure.size * determinant(expansion(block.factors(weights)))

    def _whole(self) -> tuple[Expansion, GeneralSolver]:
        if self._expanded is None:
            expansion = self._system.expansion()
            self._expanded = expansion, GeneralSolver(expansion.structure)
        return self._expanded

    def _factor(self) -> Solve:
        self._log_jacobian()
        with self._explained(range(len(self.paths.summands()) + 1)):
            return self._whole()[1].factor(self.system()[1])

    @contextmanager
    def _explained(self, suspects: Collection[int]) -> Iterator[None]:
        try:
            yield
        except NumericalError:
            raise NumericalError(
                f"I - P is singular{self._at(suspects)}: a loop of simultaneous paths gives back exactly what "
                "enters it, so the equations have no single solution."
            ) from None

    def _at(self, suspects: Collection[int]) -> str:
        """The values of the coefficients in these summands of I - P, for a message."""
        summands = [summand for row, summand in enumerate(self.paths.summands(), 1) if row in suspects]
        named = {coefficient.name for summand in summands for coefficient in summand.coefficients}
        values = [] if self.path is None else self.path.value.tolist()
        at = ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, values, strict=True) if name in named)
        return f" at {at}" if at else ""


def _pace(summand: Summand) -> float:
    """How far the optimiser may move a coefficient at once, in units.

    A long step along a lag can make the dynamics explode. The standard deviation then collapses to make up for it, and
    at zero the paths have no effect and cannot come back.
    """
    operators = summand.factors.values()
    if all(isinstance(operator, Arrow) for operator in operators):
        return 1.0
    return 0.5 if any(isinstance(operator, Diffusion) for operator in operators) else 0.15


def _carried(summand: Summand) -> str | None:
    """The variable that a path carries on to itself, "" if it does so for all, or None if it does something else."""
    operators = summand.factors.values()
    arrows = [operator for operator in operators if isinstance(operator, Arrow)]
    if any(arrow.source != arrow.target for arrow in arrows) or any(isinstance(op, Diffusion) for op in operators):
        return None
    return arrows[0].target if arrows else ""


def _overlap(one: str | None, other: str | None) -> bool:
    return one is not None and other is not None and (one == other or "" in (one, other))


def _cyclic_part(axes: dict[str, Precision], summands: list[Summand]) -> tuple[dict[str, Precision], list[int]]:
    """The axes and the summands of the diagonal block that is left when no more axes can be struck out."""
    for name, axis in axes.items():
        matrices = [s.factors[name]._entries(axis) for s in summands if name in s.factors]
        rows, cols = (np.concatenate([[], *(matrix.coords[side] for matrix in matrices)]) for side in (0, 1))
        if (rows != cols).all() and components(Structure(axis.size, rows, cols)).max() == axis.size - 1:
            kept = [s for s, summand in enumerate(summands) if name not in summand.factors]
            left, looping = _cyclic_part({n: a for n, a in axes.items() if n != name}, [summands[s] for s in kept])
            return left, [kept[s] for s in looping]
    return axes, list(range(len(summands)))
