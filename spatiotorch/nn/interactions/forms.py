"""The forms of B. Those of reduced rank R are written in an orthogonal basis W = [U, U⊥] whose U spans B's columns:

    B = U [T, N] Wᵀ,    T of shape (R, R), N of shape (R, P - R).

The eigenvalues of B are those of T, and P - R zeros. W is a rotation away from a `frame` that is taken from the
starting matrix, so no species is a pivot and the order of the species does not matter.
"""

import math
from abc import ABC
from collections.abc import Sequence
from typing import Literal, final

import numpy as np
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.nn.constraints import Closed, Real
from spatiotorch.nn.interactions.base import BOUNDS, Bounds, Interactions, host
from spatiotorch.nn.parameter import Parameter

Form = Literal["real", "complex", "cholesky", "diagonal"]
Values = list[tuple[Parameter, np.ndarray]]

MERGED = 2e-3  # two eigenvalues this close have merged
# The spectral radius of I + T is left alone up to BEND, and from there bends over to reach at most LIMIT.
BEND, LIMIT = 0.9, 0.9999


def interaction_matrix(
    species: Sequence[str], rank: int | None = None, form: Form = "real", bounds: Bounds | None = None
) -> Interactions:
    """The module for B. The rank is full by default; `bounds` limit the eigenvalues of `real` and `diagonal`."""
    if form not in ("real", "complex", "cholesky", "diagonal"):
        raise InputError(f"The form of the interactions must be real, complex, cholesky or diagonal, not {form!r}.")
    if bounds is not None and form not in ("real", "diagonal"):
        raise InputError(f"Only the forms real and diagonal take bounds, not {form}. Remove them.")
    bounds, rank = checked_bounds(bounds), len(species) if rank is None else rank
    if form == "diagonal":
        if rank != len(species):
            raise InputError(f"A diagonal matrix regulates all {len(species)} species. Remove the rank, {rank}.")
        return Diagonal(species, bounds)
    if form == "real":
        return RealEigenvalues(species, rank, bounds)
    return Stable(species, rank) if form == "complex" else Symmetric(species, rank)


def checked_bounds(bounds: Bounds | None) -> Bounds:
    bounds = BOUNDS if bounds is None else bounds
    if len(bounds) != 2 or not -2 <= bounds[0] < bounds[1] <= 0:
        raise InputError(f"The bounds of the eigenvalues must be two rising numbers from -2 to 0, not {list(bounds)}.")
    return bounds


@final
class Diagonal(Interactions):
    """Each species is regulated by its own density alone."""

    form = "diagonal"

    def __init__(self, species: Sequence[str], bounds: Bounds = BOUNDS) -> None:
        super().__init__(species, len(species))
        self.bounds = bounds
        self.regulation = Parameter([sum(bounds) / 2] * self.size, Closed(*bounds), labels=[self.species])

    def forward(self) -> Tensor:
        return torch.diag(self.regulation.value)

    @property
    def nonzero(self) -> np.ndarray:
        return np.eye(self.size, dtype=bool)

    def entry(self, position: int) -> tuple[Parameter, int] | None:
        target, source = divmod(position, self.size)
        return (self.regulation, target) if target == source else None

    def nearest(self, matrix: np.ndarray, margin: float) -> Values:
        return [(self.regulation, inside_bounds(matrix.diagonal(), self.regulation, margin))]


class Framed(Interactions, ABC):
    """A form written in `frame`, with `interaction_entries` in the places `filled` of a matrix (R, P).

    `turned` are the places below the diagonal of a skew matrix K, and W = frame (I - K)⁻¹ (I + K).
    """

    frame: Tensor
    places: Tensor

    def __init__(self, species: Sequence[str], rank: int) -> None:
        super().__init__(species, rank)
        self.register_buffer("frame", torch.eye(self.size, dtype=torch.float64))

    def _lay_out(self, turned: np.ndarray, filled: np.ndarray) -> None:
        self._filled = filled
        self.interaction_axes = Parameter([0.0] * int(turned.sum()), Real(0.25), reported=False)
        self.interaction_entries = Parameter([0.0] * int(filled.sum()), Real(0.5), reported=False)
        places = np.concatenate([np.flatnonzero(turned), turned.size + np.flatnonzero(filled)])
        self.register_buffer("places", torch.tensor(places), persistent=False)

    def _parts(self) -> tuple[Tensor, Tensor]:
        """W, and the entries in their places."""
        values = torch.cat([self.interaction_axes.value, self.interaction_entries.value])
        whole = values.new_zeros((self.size + self.rank) * self.size).index_add(0, self.places, values)
        lower, block = whole.view(-1, self.size).split([self.size, self.rank])
        skew, identity = lower - lower.T, torch.eye(self.size, dtype=values.dtype, device=values.device)
        return self.frame @ torch.linalg.solve_ex(identity - skew, identity + skew).result, block

    def _placed(self, frame: np.ndarray, block: np.ndarray) -> Values:
        self.frame.copy_(torch.tensor(frame))
        return [
            (self.interaction_axes, np.zeros(self.interaction_axes.raw.shape)),
            (self.interaction_entries, block[self._filled]),
        ]


@final
class RealEigenvalues(Framed):
    """T is upper triangular, as in Schur's decomposition, with the eigenvalues on its diagonal: 2PR - R² parameters.

    Unlike eigenvectors, this reaches the matrices in which two eigenvalues merge, so a fit that heads there ends.
    """

    form = "real"

    def __init__(self, species: Sequence[str], rank: int, bounds: Bounds = BOUNDS) -> None:
        super().__init__(species, rank)
        rows, cols = np.indices((self.size, self.size))
        self._lay_out((rows > cols) & (cols < rank), (cols > rows)[:rank])
        self.bounds, labels = bounds, [[str(axis + 1) for axis in range(rank)]]
        self.eigenvalue = Parameter([sum(bounds) / 2] * rank, Closed(*bounds), labels=labels)

    def forward(self) -> Tensor:
        basis, block = self._parts()
        regulated = basis[:, : self.rank]
        return regulated @ (block @ basis.T + self.eigenvalue.value[:, None] * regulated.T)

    def nearest(self, matrix: np.ndarray, margin: float) -> Values:
        frame = _column_frame(matrix)
        for axis in range(self.rank - 1):
            rest = frame[:, axis : self.rank]
            values, vectors = np.linalg.eig(rest.T @ matrix @ rest)
            strongest = vectors[:, values.real.argmin()]
            # Of a complex vector, the long axis of its ellipse: that does not depend on the basis.
            leading = np.linalg.svd(np.column_stack([strongest.real, strongest.imag]))[0]
            frame[:, axis : self.rank] = rest @ leading
        block = (frame.T @ matrix @ frame)[: self.rank]
        return [
            *self._placed(frame, block),
            (self.eigenvalue, inside_bounds(block.diagonal(), self.eigenvalue, margin)),
        ]

    def concerns(self) -> list[str]:
        if self.rank < 2 or not self.eigenvalue.free.any():
            return []
        values = np.sort(host(self.eigenvalue.value))
        if (gaps := np.diff(values)).min() > MERGED:
            return []
        merged = values[gaps.argmin()]
        advice = "The data may prefer a pair that oscillates: try"
        if merged > self.eigenvalue.constraint.upper - MERGED:
            advice = "The data show no regulation along them: lower the rank, or try"
        return [
            f"Two eigenvalues of the interaction matrix have merged at {merged:.3g}, so no matrix with {self.rank} "
            f"separate real axes fits best, and the standard errors do not hold. {advice} `form: complex`."
        ]


@final
class Stable(Framed):
    """I + T is any matrix with its eigenvalues, real or complex, inside the unit circle: 2PR - R² parameters.

    The map onto such matrices folds back at the edge of stability, so that an estimate can reach the edge.
    """

    form = "complex"

    def __init__(self, species: Sequence[str], rank: int) -> None:
        super().__init__(species, rank)
        rows, cols = np.indices((self.size, self.size))
        self._lay_out((rows >= rank) & (cols < rank), np.ones((rank, self.size), dtype=bool))

    def forward(self) -> Tensor:
        basis, block = self._parts()
        regulated, unregulated = basis.split([self.rank, self.size - self.rank], dim=1)
        carried, across = block.split([self.rank, self.size - self.rank], dim=1)
        if _radius(host(carried)) > BEND:
            radius = torch.linalg.eigvals(carried.cpu()).abs().max().to(block.device)
            carried = carried * LIMIT * torch.exp(-(((radius - _PEAK) / _WIDTH) ** 2)) / radius
        return regulated @ (carried @ regulated.T - regulated.T + across @ unregulated.T)

    def nearest(self, matrix: np.ndarray, margin: float) -> Values:
        frame = _column_frame(matrix)
        block = (frame.T @ matrix @ frame + np.eye(self.size))[: self.rank]
        if (radius := _radius(block[:, : self.rank])) > BEND:
            unbent = _PEAK - _WIDTH * math.sqrt(math.log(LIMIT / min(radius, LIMIT - margin)))
            block[:, : self.rank] *= unbent / radius
        return self._placed(frame, block)

    def concerns(self) -> list[str]:
        with torch.no_grad():
            regulated = host(self._parts()[0])[:, : self.rank]
            radius = _radius(np.eye(self.rank) + regulated.T @ host(self()) @ regulated)
        if radius < 2 * LIMIT - 1 or not self.interaction_entries.free.any():
            return []
        return [
            "The interaction matrix is at the edge of stability: the data show no regulation along one of its "
            f"{self.rank} axes, and the standard errors do not hold. Lower the rank."
        ]


_PEAK, _WIDTH = BEND * (1 + 2 * math.log(LIMIT / BEND)), 2 * BEND * math.sqrt(math.log(LIMIT / BEND))


@final
class Symmetric(Framed):
    """B = -L Lᵀ, with L lower trapezoidal in the frame: PR - R(R - 1)/2 parameters."""

    form = "cholesky"

    def __init__(self, species: Sequence[str], rank: int) -> None:
        super().__init__(species, rank)
        rows, cols = np.indices((self.size, self.size))
        self._lay_out(np.zeros_like(rows, dtype=bool), (cols >= rows)[:rank])

    def forward(self) -> Tensor:
        basis, block = self._parts()
        factor = basis @ block.T
        return -factor @ factor.T

    def nearest(self, matrix: np.ndarray, margin: float) -> Values:
        values, frame = np.linalg.eigh((matrix + matrix.T) / 2)
        return self._placed(frame, np.diag(np.sqrt(np.maximum(-values, margin)))[: self.rank])

    def concerns(self) -> list[str]:
        if self.rank == 0 or not self.interaction_entries.free.any():
            return []
        values = np.linalg.eigvalsh(host(self()))
        if values[0] < -2:
            return [
                f"The interaction matrix has an eigenvalue of {values[0]:.3g}, which is unstable. Use `form: real`."
            ]
        if values[self.rank - 1] > -1e-4:
            return [
                f"The interaction matrix has fallen below rank {self.rank}: an axis is unregulated. Lower the rank."
            ]
        return []


def _column_frame(matrix: np.ndarray) -> np.ndarray:
    """An orthogonal basis whose leading vectors span the matrix's columns as well as so few can."""
    return np.linalg.svd(matrix)[0]


def inside_bounds(values: np.ndarray, parameter: Parameter, margin: float) -> np.ndarray:
    lower, upper = parameter.constraint.lower, parameter.constraint.upper
    margin = min(margin, (upper - lower) / 4)
    return values.clip(lower + margin, upper - margin)


def _radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(matrix))).max(initial=0))
