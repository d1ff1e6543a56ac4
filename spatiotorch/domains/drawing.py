"""Draw a mesh, or values at its vertices, on a matplotlib Axes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection


def draw_mesh(ax: "Axes", mesh: Mesh, *, points: np.ndarray | None = None, **style: Any) -> None:
    """Draw the edges, and any planar `points` as `mesh.points` gives them. `style` goes to `Axes.triplot`."""
    x, y = mesh.vertices.T
    ax.triplot(x, y, mesh.triangles, **{"color": "0.45", "linewidth": 0.5, **style})
    if points is not None:
        ax.scatter(points[:, 0], points[:, 1], s=3, color="tab:blue", alpha=0.5, linewidths=0, rasterized=True)
    _frame(ax, mesh)


def draw_field(ax: "Axes", mesh: Mesh, values: ArrayLike, *, centred: bool = True, **style: Any) -> "Collection":
    """Shade one value for each vertex, and return the artist for a colour bar. `style` goes to `Axes.tripcolor`.

    `centred` takes a diverging scale that is white at zero, as suits a random field.
    """
    field = np.asarray(values, dtype=np.float64)
    if field.shape != (mesh.n_vertices,):
        raise InputError(f"Expected a value for each of {mesh.n_vertices} vertices, but got shape {field.shape}.")
    defaults: dict[str, Any] = {"shading": "gouraud", "rasterized": True, "cmap": "RdBu_r" if centred else "viridis"}
    if centred and "norm" not in style:
        limit = np.abs(field[np.isfinite(field)]).max(initial=0.0) or 1.0
        defaults |= {"vmin": -limit, "vmax": limit}
    x, y = mesh.vertices.T
    artist = ax.tripcolor(x, y, field, triangles=mesh.triangles, **(defaults | style))
    _frame(ax, mesh)
    return artist


def _frame(ax: "Axes", mesh: Mesh) -> None:
    across, up = mesh.coordinates if mesh.crs is None else ("Easting (km)", "Northing (km)")
    ax.set_aspect("equal")
    ax.set_xlabel(across, parse_math=False)
    ax.set_ylabel(up, parse_math=False)
