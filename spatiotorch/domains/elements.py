"""Linear finite elements on triangles.

With ψ_i the hat function of vertex i, and a weight w on each triangle (1 unless given):

    mass[i] = Σ w · area / 3                  over the triangles at i           (vertices,)
    G(H)[i, j] = Σ w · area · ∇ψ_iᵀ H ∇ψ_j    over the triangles at i and j     (vertices, vertices)
               = H_xx · xx + H_xy · xy + H_yy · yy
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Elements:
    """The lumped mass and the three symmetric parts of the stiffness. `xy` holds both cross terms."""

    mass: np.ndarray
    xx: sparse.csr_array
    xy: sparse.csr_array
    yy: sparse.csr_array

    @property
    def stiffness(self) -> sparse.csr_array:
        """G for an isotropic field."""
        return self.xx + self.yy


def opposite_edges(corners: np.ndarray) -> np.ndarray:
    """The edge that faces each corner, running with the order of the corners. (triangles, 3, 2) in and out."""
    return corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]


def signed_areas(corners: np.ndarray) -> np.ndarray:
    """The area of each triangle, negative where its corners run clockwise."""
    first, second = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    return (first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2


def hat_gradients(corners: np.ndarray) -> np.ndarray:
    """∇ψ of each corner within its triangle, (triangles, 3, 2)."""
    return opposite_edges(corners)[..., ::-1] * [-1.0, 1.0] / (2 * signed_areas(corners))[:, None, None]


def smallest_angles(corners: np.ndarray) -> np.ndarray:
    """The smallest angle of each triangle, in degrees."""
    lengths = np.sort(np.linalg.norm(opposite_edges(corners), axis=2), axis=1)
    return np.degrees(np.arcsin(2 * np.abs(signed_areas(corners)) / (lengths[:, 1] * lengths[:, 2])))


def assemble(vertices: np.ndarray, triangles: np.ndarray, weights: np.ndarray) -> Elements:
    """Sum the elements of anticlockwise triangles."""
    size, corners = len(vertices), vertices[triangles]
    areas = weights * signed_areas(corners)
    dx, dy = np.moveaxis(hat_gradients(corners), 2, 0)
    rows, cols = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()

    def integral(left: np.ndarray, right: np.ndarray) -> sparse.csr_array:
        local = areas[:, None, None] * (left[:, :, None] * right[:, None, :])
        return sparse.csr_array((local.ravel(), (rows, cols)), shape=(size, size))

    cross = integral(dx, dy)
    mass = np.bincount(triangles.ravel(), np.repeat(areas / 3, 3), minlength=size)
    return Elements(mass, integral(dx, dx), (cross + cross.T).tocsr(), integral(dy, dy))
