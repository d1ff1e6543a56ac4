"""The Matérn field of smoothness 1 on a mesh (Lindgren, Rue and Lindström 2011), with nominal variance 1.

    Q = K C⁻¹ K / (4π κ²),    K = κ² C + G(H),    κ = √8 / range

C is the lumped mass and G the stiffness. K = Σ a_i B_i is linear in a = (κ², 1), or with anisotropy in
a = (κ², H_xx, H_xy, H_yy), so the entries of Q are a constant matrix, (entries, pairs), times the products a_i a_j.
K couples only neighbours while Q couples their neighbours too, so determinants, solves and draws go through K.
"""

import math
from abc import ABC
from functools import cached_property
from itertools import combinations_with_replacement
from typing import final

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from spatiotorch import linalg
from spatiotorch.domains.coordinates import diagonal
from spatiotorch.domains.elements import opposite_edges
from spatiotorch.domains.limits import BYTES_PER_VERTEX, require_room
from spatiotorch.domains.mesh import Mesh, Projection, checked_projection
from spatiotorch.errors import InputError
from spatiotorch.nn.constraints import Open
from spatiotorch.nn.parameter import Derived, Parameter, reconstrain
from spatiotorch.nn.precisions.anisotropy import Anisotropy, entries_of
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.range_floor import Resolvable
from spatiotorch.nn.sharing import once_per_evaluation
from spatiotorch.nn.staging import transformed

# Up to this many vertices, one dense eigendecomposition costs less than factorizing K at every step of a fit.
MAX_SPECTRAL_SIZE = 800
# A range past this many diagonals of the data's bounding box is reported. The figure is sdmTMB's.
MAX_RANGE = 1.5
# The least range, as a share of a short edge of the mesh. Neighbouring vertices are then correlated by about 1e-3.
MIN_RANGE = 0.05


class MeshPrecision(Precision, ABC):
    """What `Matern` and `Barrier` have in common. `weights` scale each triangle's part in G and in the C of C⁻¹."""

    mesh: Mesh
    basis: Tensor
    operator_basis: Tensor
    noise_mass: Tensor
    spectrum: Tensor | None
    data_extent: Tensor

    def __init__(
        self,
        mesh: Mesh,
        weights: np.ndarray | None,
        range: float | None,
        anisotropy: Anisotropy | bool,
        projection: Projection,
    ) -> None:
        super().__init__()
        if not isinstance(anisotropy, Anisotropy | bool):
            raise InputError(f"`anisotropy` must be True, False or an Anisotropy, not {anisotropy!r}.")
        self.mesh, self.projection = mesh, checked_projection(projection)
        self.range = Parameter(_starting_range(mesh, mesh.extent), _least_range(mesh))
        if range is not None:
            if not 0 < range < math.inf:
                raise InputError(f"The range must be a positive distance, not {range}.")
            self.range.start(range)
        self.anisotropy = Anisotropy() if anisotropy is True else anisotropy or None
        self.register_buffer("data_extent", torch.tensor(mesh.extent, dtype=torch.float64))
        self._assemble(weights)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.mesh.coordinates

    def setup(self, table: pd.DataFrame) -> None:
        extent = diagonal(self.mesh.points(table)) or self.mesh.extent
        self.data_extent.fill_(extent)
        self.range.suggest(_starting_range(self.mesh, extent))

    def project(self, table: pd.DataFrame) -> sparse.csr_matrix:
        return sparse.csr_matrix(self.mesh.project(table, self.projection))

    def entries(self) -> pd.DataFrame:
        # Projected vertices are not the degrees that the coordinate columns hold.
        names = self.mesh.coordinates if self.mesh.crs is None else ("easting_km", "northing_km")
        return pd.DataFrame(self.mesh.vertices.copy(), columns=list(names))

    @once_per_evaluation
    def values(self) -> Tensor:
        return self.basis @ self._scalars()[1]

    @once_per_evaluation
    def logdet(self) -> Tensor:
        coefficients, _, log_kappa_squared = self._scalars()
        if self.anisotropy is None and self.size <= MAX_SPECTRAL_SIZE:
            of_operator = torch.log(self._eigenvalues() + coefficients[0]).sum() + self._logdet_mass
        else:
            of_operator = linalg.logdet(self._operator_solver, self.operator_basis @ coefficients)
        return torch.add(2 * of_operator, log_kappa_squared, alpha=-self.size) + self._logdet_offset

    @torch.no_grad()
    def solve(self, b: Tensor) -> Tensor:
        factor, variance = self._factor_and_noise_variance(b)
        return factor.solve(variance * factor.solve(b))

    @torch.no_grad()
    def colour(self, noise: Tensor) -> Tensor:
        factor, variance = self._factor_and_noise_variance(noise)
        return factor.solve(variance.sqrt() * noise)

    def derived(self) -> dict[str, Derived]:
        return {"kappa": Derived(math.sqrt(8) / self.range.value, bounds=Open())}

    def concerns(self) -> list[str]:
        estimate, extent = float(self.range.value.detach()), float(self.data_extent)
        if estimate <= MAX_RANGE * extent or not self.range.free:
            return []
        return [
            f"The range, {estimate:.4g}, is more than {MAX_RANGE} times the distance across the data ({extent:.4g}): "
            "the field is nearly flat and the data cannot tell its range from its standard deviation. Add a covariate "
            "for any broad trend, share the range with another field, give it a prior or fix it, or drop the field."
        ]

    def extra_repr(self) -> str:
        return f"{self.mesh}, projection={self.projection!r}"

    def _assemble(self, weights: np.ndarray | None) -> None:
        mesh = self.mesh
        advice = "Use a coarser mesh: a larger `cutoff` or `max_edge`, or fewer `knots`."
        require_room(mesh.n_vertices * BYTES_PER_VERTEX, f"A field on a mesh of {mesh.n_vertices:,} vertices", advice)
        elements, self._triangle_weights = mesh.elements(weights), weights
        mass = elements.mass if weights is None else mesh.elements().mass
        stiffness = [elements.stiffness] if self.anisotropy is None else [elements.xx, elements.xy, elements.yy]
        self._parts = [sparse.diags_array(mass, format="csr"), *stiffness]
        # The patterns come from the triangles, not from values that may cancel.
        neighbours = _neighbours(mesh)
        self.pattern, self._operator_pattern = _lower(neighbours @ neighbours), _lower(neighbours)

        pairs = list(combinations_with_replacement(np.arange(len(self._parts)), 2))
        inverse = sparse.diags_array(1 / (4 * math.pi * elements.mass))
        products = (self._parts[i] @ inverse @ self._parts[j] / (1 + (i == j)) for i, j in pairs)
        constants = {
            "basis": np.column_stack([_entries(product + product.T, self.pattern) for product in products]),
            "operator_basis": np.column_stack([_entries(part, self._operator_pattern) for part in self._parts]),
            "noise_mass": elements.mass,
        }
        for name, constant in constants.items():
            self.register_buffer(name, torch.tensor(constant), persistent=False)
        self.register_buffer("spectrum", None, persistent=False)
        self._logdet_offset = -float(np.log(4 * math.pi * elements.mass).sum())
        self._logdet_mass = float(np.log(mass).sum())

    def _follow_mesh(self, weights: np.ndarray | None = None) -> None:
        """Make the constants again, on the CPU, after `mesh` was replaced by a finer one. The range keeps its value."""
        self.__dict__.pop("_operator_solver", None)
        self._assemble(weights)
        reconstrain(self.range, _least_range(self.mesh))

    @once_per_evaluation
    def _scalars(self) -> tuple[Tensor, ...]:
        return transformed(_scalars, self.range, *([] if self.anisotropy is None else [self.anisotropy.stretch]))

    def _coefficients(self) -> Tensor:
        return self._scalars()[0]

    @cached_property
    def _operator_solver(self) -> linalg.Solver:
        return linalg.Solver(self._operator_pattern)

    def _factor_and_noise_variance(self, like: Tensor) -> tuple[linalg.Factor, Tensor]:
        """K's factor, and the variance of the white noise K u, shaped to multiply the rows of `like`."""
        variance = 4 * math.pi * self._coefficients()[0] * self.noise_mass
        return self._operator_factor(), variance.reshape(-1, *[1] * (like.ndim - 1))

    @once_per_evaluation
    def _operator_factor(self) -> linalg.Factor:
        return self._operator_solver.factor(self.operator_basis @ self._coefficients())

    def _eigenvalues(self) -> Tensor:
        """The λ of G v = λ C v, for which det K = det C · Π (κ² + λ)."""
        if self.spectrum is None:
            mass, stiffness = self._parts
            root = np.sqrt(mass.diagonal())
            eigenvalues = np.linalg.eigvalsh(stiffness.toarray() / np.outer(root, root))
            # A constant on each separate piece of the mesh has λ = 0. Its rounding error would swamp a small κ².
            eigenvalues[: connected_components(_neighbours(self.mesh), directed=False)[0]] = 0
            with torch.inference_mode(False):
                self.spectrum = self.basis.new_tensor(eigenvalues)
        return self.spectrum


@final
class Matern(MeshPrecision):
    """A Matérn field with nominal variance 1; a `Field` gives it a standard deviation.

    Args:
        mesh: where the field lives.
        range: a starting value for the distance at which correlation has fallen to about 0.14. By default it is
            taken from the extent of the data.
        anisotropy: True to estimate a direction of longer range, or an `Anisotropy` to share one.
        projection: "linear" interpolates within triangles; "nearest" gives each row its nearest vertex's value.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        range: float | None = None,
        anisotropy: Anisotropy | bool = False,
        projection: Projection = "linear",
    ) -> None:
        super().__init__(mesh, None, range, anisotropy, projection)


def _scalars(range: Tensor, stretch: Tensor | None = None) -> tuple[Tensor, ...]:
    """The coefficients a of K, their products over κ² in the order of `basis`, and log κ²."""
    kappa_squared = 8 / range.square()
    a = torch.cat([kappa_squared.reshape(1), kappa_squared.new_ones(1) if stretch is None else entries_of(stretch)])
    left, right = a[torch.triu_indices(len(a), len(a), device=a.device)].unbind()
    return a, left * right / kappa_squared, kappa_squared.log()


def _starting_range(mesh: Mesh, extent: float) -> float:
    """A tenth of the extent, or more where the mesh is too coarse to show so short a range."""
    return float(np.clip(2 * np.median(_edges(mesh)), extent / 10, extent / 2))


def _least_range(mesh: Mesh) -> Resolvable:
    return Resolvable(MIN_RANGE * np.quantile(_edges(mesh), 0.1))


def _edges(mesh: Mesh) -> np.ndarray:
    return np.linalg.norm(opposite_edges(mesh.vertices[mesh.triangles]), axis=2)


def _neighbours(mesh: Mesh) -> sparse.csr_array:
    """Positive wherever two vertices share a triangle."""
    starts = 3 * np.arange(len(mesh.triangles) + 1)
    incidence = sparse.csr_array((np.ones(mesh.triangles.size), mesh.triangles.flatten(), starts))
    return (incidence.T @ incidence).tocsr()


def _lower(matrix: sparse.csr_array) -> linalg.Pattern:
    return linalg.Pattern(matrix.shape[0], *sparse.tril(matrix).nonzero())


def _entries(matrix: sparse.csr_array, pattern: linalg.Pattern) -> np.ndarray:
    return matrix.tocsr()[np.asarray(pattern.rows), np.asarray(pattern.cols)]
