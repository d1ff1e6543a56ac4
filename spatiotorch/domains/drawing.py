"""Draw a mesh, or values at its vertices, on a matplotlib Axes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection


def draw_mesh(ax: "Axes", mesh: Mesh, *, points: np.ndarray | None = None) -> None:
    """Draw the edges, and any planar `points` as `mesh.points` gives them."""
    x, y = mesh.vertices.T
    ax.triplot(x, y, mesh.triangles, color="0.45", linewidth=0.5)
    if points is not None:
        ax.scatter(points[:, 0], points[:, 1], s=3, color="tab:blue", alpha=0.5, linewidths=0, rasterized=True)
    _frame(ax, mesh)


def draw_field(ax: "Axes", mesh: Mesh, values: ArrayLike, **style: Any) -> "Collection":
    """Shade one value for each vertex, and return the artist for a colour bar. `style` goes to `Axes.tripcolor`.

    The scale diverges from white at zero, as suits a random field.
    """
    field = np.asarray(values, dtype=np.float64)
    if field.shape != (mesh.n_vertices,):
        raise InputError(f"Expected a value for each of {mesh.n_vertices} vertices, but got shape {field.shape}.")
    limit = np.abs(field[np.isfinite(field)]).max(initial=0.0) or 1.0
    style = {"shading": "gouraud", "rasterized": True, "cmap": "RdBu_r", "vmin": -limit, "vmax": limit, **style}
    x, y = mesh.vertices.T
    artist = ax.tripcolor(x, y, field, triangles=mesh.triangles, **style)
    _frame(ax, mesh)
    return artist


def _frame(ax: "Axes", mesh: Mesh) -> None:
    across, up = mesh.coordinates if mesh.crs is None else ("Easting (km)", "Northing (km)")
    ax.set_aspect("equal")
    ax.set_xlabel(across, parse_math=False)
    ax.set_ylabel(up, parse_math=False)
