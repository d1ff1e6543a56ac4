"""Small meshes that are built without the mesh generator."""

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

from spatiotorch.domains.mesh import Mesh


def lattice(nx, ny, step=1.0, **options):
    x, y = np.meshgrid(np.arange(nx) * step, np.arange(ny) * step)
    corner = (np.arange(nx - 1) + nx * np.arange(ny - 1)[:, None]).reshape(-1, 1)
    triangles = np.vstack([corner + np.array([0, 1, nx + 1]), corner + np.array([0, nx + 1, nx])])
    return Mesh(np.column_stack([x.ravel(), y.ravel()]), triangles, **options)


def scattered(n, seed=0):
    """An irregular mesh of the unit square, with n inner vertices."""
    inner = np.random.default_rng(seed).uniform(0.05, 0.95, (n, 2))
    vertices = np.vstack([[[0, 0], [1, 0], [1, 1], [0, 1]], inner])
    return Mesh(vertices, Delaunay(vertices).simplices)


def frame(points, columns=("x", "y")):
    return pd.DataFrame(np.asarray(points, dtype=float), columns=list(columns))


def dense_elements(mesh, h=((1, 0), (0, 1)), chosen=None):
    """Mass and stiffness, one triangle at a time, from the coefficients of each plane a + b x + c y."""
    mass, stiffness = np.zeros(mesh.n_vertices), np.zeros((mesh.n_vertices,) * 2)
    for triangle in mesh.triangles if chosen is None else mesh.triangles[chosen]:
        design = np.column_stack([np.ones(3), mesh.vertices[triangle]])
        area, slopes = abs(np.linalg.det(design)) / 2, np.linalg.inv(design)[1:]
        mass[triangle] += area / 3
        stiffness[np.ix_(triangle, triangle)] += area * slopes.T @ np.asarray(h) @ slopes
    return np.diag(mass), stiffness
