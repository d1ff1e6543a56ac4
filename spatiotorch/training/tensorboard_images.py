"""Pictures of the latent fields for TensorBoard."""

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor

from spatiotorch.domains.drawing import draw_field
from spatiotorch.domains.mesh import Mesh
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.precisions.base import Precision

# TensorBoard shows an image about 300 pixels wide until it is clicked, so panels are few and small.
MAX_PANELS = 4


def field_images(model: LatentModel, latent: Mapping[str, Tensor]) -> Iterator[tuple[str, np.ndarray]]:
    """An RGB image of each term that has latent values: maps if it lies on a mesh, else its values in order."""
    for slot in model.slots:
        precision = slot.term.precision
        if slot.name in latent and precision is not None:
            values = latent[slot.name].detach().cpu().numpy()
            figure = _plot(values) if precision.mesh is None else _maps(precision, precision.mesh, values)
            figure.suptitle(slot.name)
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            yield slot.name, np.array(canvas.buffer_rgba())[..., :3]


def _plot(values: np.ndarray) -> Figure:
    figure = Figure(figsize=(4, 2.6), dpi=150, layout="constrained")
    axes = figure.subplots()
    axes.plot(values, ".", markersize=6 if len(values) < 200 else 1)
    axes.set(xlabel="latent value, in order", ylabel="mode")
    return figure


def _maps(precision: Precision, mesh: Mesh, values: np.ndarray) -> Figure:
    fields = values.reshape(-1, mesh.n_vertices)
    labels = precision.entries().iloc[:: mesh.n_vertices, :-2].astype(str)
    shown = np.unique(np.linspace(0, len(fields) - 1, min(len(fields), MAX_PANELS)).round().astype(int))
    columns = min(2, len(shown))
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(4, 3.4 if rows == columns else 2.2), dpi=150, layout="constrained")
    limit = float(np.abs(fields[shown]).max()) or 1.0
    for panel, position in enumerate(shown):
        axes = figure.add_subplot(rows, columns, panel + 1)
        drawn = draw_field(axes, mesh, fields[position], cmap="RdBu_r", vmin=-limit, vmax=limit)
        axes.set(title=", ".join(labels.iloc[position].dropna()), xticks=[], yticks=[], xlabel="", ylabel="")
    figure.colorbar(drawn, ax=figure.axes, shrink=0.8, label="mode, on the link scale")
    return figure
