"""Meshes and smooth random surfaces on the unit square, for simulated surveys."""

import numpy as np
from scipy.spatial import Delaunay

import spatiotorch as st


def lattice_mesh(vertices, rng):
    side = int(np.ceil(np.sqrt(vertices)))
    lattice = np.stack(np.meshgrid(*[np.linspace(-0.1, 1.1, side)] * 2), axis=-1).reshape(-1, 2)
    inner = ((lattice > -0.099) & (lattice < 1.099)).all(axis=1, keepdims=True)
    points = lattice + inner * rng.uniform(-0.3, 0.3, lattice.shape) * 1.2 / side
    return st.Mesh(points, Delaunay(points).simplices)


def waves(points, field, rng):
    """A surface of variance 1 for each `field`, with the spectrum of a Matérn field whose range is 0.3."""
    total, fields = np.zeros(len(points)), field.max() + 1
    for _ in range(40):
        frequency = np.sqrt(8) / 0.3 * rng.normal(size=(fields, 2)) / np.sqrt(rng.chisquare(2))
        phase = rng.uniform(0, 2 * np.pi, fields)
        total += np.sqrt(2 / 40) * np.cos((points * frequency[field]).sum(axis=1) + phase[field])
    return total
