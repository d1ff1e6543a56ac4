"""Checks that vertices, (vertices, 2), and triangles, (triangles, 3), make a mesh on which elements are defined."""

import numpy as np
from numpy.typing import ArrayLike

from spatiotorch.domains.elements import opposite_edges, signed_areas
from spatiotorch.errors import InputError
from spatiotorch.messages import listing

# Twice the area over the square of the longest edge, below which a triangle is a line up to rounding.
FLATNESS = 1e-10


def number_rows(values: ArrayLike, width: int, what: str) -> np.ndarray:
    """A float64 copy of a finite array with `width` columns."""
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be numbers in {width} columns: {error}.") from error
    if array.ndim != 2 or array.shape[1] != width or not len(array):
        raise InputError(f"The {what} must have {width} columns and some rows, but their shape is {array.shape}.")
    _refuse(~np.isfinite(array).all(axis=1), f"The {what} have missing or infinite values", "Fill or remove them.")
    return array


def checked_mesh(vertices: ArrayLike, triangles: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Copies of the arrays, with triangles counted from zero and anticlockwise."""
    points, numbers = number_rows(vertices, 2, "mesh's vertices"), number_rows(triangles, 3, "mesh's triangles")
    size = len(points)
    _refuse(
        (numbers != np.round(numbers)).any(axis=1),
        "The mesh's triangles must be whole vertex numbers, but are not",
        "Check that the vertices and the triangles are not swapped.",
    )
    # Every vertex must be used, so numbers from 1 to the count can only be R's way of counting.
    if numbers.min() == 1 and numbers.max() == size:
        numbers -= 1
    _refuse(
        ((numbers < 0) | (numbers >= size)).any(axis=1),
        f"The mesh has {size} vertices, but its triangles name vertices from {numbers.min():.0f} to "
        f"{numbers.max():.0f}, out of range",
        f"Number them from 0 to {size - 1} or from 1 to {size}, and check that both belong to the same mesh.",
    )
    indices = numbers.astype(np.int64)
    _refuse(
        np.bincount(indices.ravel(), minlength=size) == 0,
        "The mesh has vertices that belong to no triangle",
        "Remove them and renumber, and check that the vertices and triangles belong to the same mesh.",
    )
    _refuse(_repeats(points[:, 0] + 1j * points[:, 1]), "The mesh has repeated vertices", "Merge them.")

    corners = points[indices]
    areas = signed_areas(corners)
    longest = (opposite_edges(corners) ** 2).sum(axis=2).max(axis=1)
    _refuse(2 * np.abs(areas) <= FLATNESS * longest, "The mesh has triangles with no area", "Remove them.")
    indices[areas < 0] = indices[areas < 0][:, [0, 2, 1]]
    # Anticlockwise neighbours run along their shared edge in opposite directions, unless one lies on the other.
    _refuse(
        _repeats((indices * size + indices[:, [1, 2, 0]]).ravel()).reshape(-1, 3).any(axis=1),
        "The mesh has triangles that repeat or overlap",
        "Check that the vertices are in the order for which the triangles were made.",
    )
    return points, indices


def _repeats(keys: np.ndarray) -> np.ndarray:
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[inverse] > 1


def _refuse(wrong: ArrayLike, fault: str, remedy: str) -> None:
    rows = np.flatnonzero(wrong) + 1
    if len(rows):
        raise InputError(f"{fault} in row{'s' * (len(rows) > 1)} {listing(rows.tolist())} (counted from 1). {remedy}")
