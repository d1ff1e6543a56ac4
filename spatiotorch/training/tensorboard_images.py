"""Pictures of the latent fields and of an index for TensorBoard."""

import io
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from spatiotorch.domains.drawing import draw_field
from spatiotorch.domains.mesh import Mesh
from spatiotorch.messages import shorten
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.precisions.base import Precision

# TensorBoard shows an image about 300 pixels wide until it is clicked, so panels are few and small.
MAX_PANELS = 4
MAX_SERIES = 12

Image = dict[str, Any]


def field_images(model: LatentModel, latent: Mapping[str, Tensor]) -> Iterator[tuple[str, Image]]:
    """An image of each term that has latent values: maps if it lies on a mesh, else its values in order."""
    for slot in model.slots:
        precision = slot.term.precision
        if slot.name in latent and precision is not None:
            values = latent[slot.name].detach().cpu().numpy()
            figure = _plot(values) if precision.mesh is None else _maps(precision, precision.mesh, values)
            yield slot.name, _encoded(figure, slot.name)


def index_images(index: pd.DataFrame) -> Iterator[tuple[str, Image]]:
    """An image of each of the first species and regions in what `abundance_index` gave."""
    keys = [key for key in index.columns[: list(index.columns).index("estimate")] if key != "time"]
    series = list(index.groupby(keys, sort=False, observed=True, dropna=False)) if keys else [(("total",), index)]
    column = "bias_corrected" if "bias_corrected" in index else "estimate"
    for labels, rows in series[:MAX_SERIES]:
        figure = Figure(figsize=(4, 2.6), dpi=150, layout="constrained")
        axes = figure.subplots()
        times = rows["time"] if "time" in rows else pd.Series([""])
        numeric = pd.api.types.is_numeric_dtype(times)
        x = times.to_numpy(float) if numeric else np.arange(len(rows))
        axes.vlines(x, rows["lower"], rows["upper"], linewidth=1.2)
        axes.plot(x, rows[column], "o-", markersize=4, linewidth=0.6)
        if numeric:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
            axes.ticklabel_format(axis="x", useOffset=False, style="plain")
        else:
            shown = x[:: -(-len(x) // 4)]
            axes.set_xticks(shown, [shorten(text, 12) for text in times.astype(str).iloc[shown]], parse_math=False)
        axes.set_ylim(bottom=0 if (rows[column] >= 0).all() and not (rows["lower"] < 0).any() else None)
        axes.set_ylabel(f"{column.replace('_', '-')}, with interval", fontsize="small")
        name = ", ".join(map(str, labels))
        yield name, _encoded(figure, f"Index: {name}")


def _encoded(figure: Figure, title: str) -> Image:
    figure.suptitle(shorten(title, 40), parse_math=False)
    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    canvas.print_png(buffer)
    width, height = canvas.get_width_height()
    return {"width": width, "height": height, "colorspace": 4, "encoded_image_string": buffer.getvalue()}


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
        axes.set_title(shorten(", ".join(labels.iloc[position].dropna()), 20), parse_math=False)
        axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
    figure.colorbar(drawn, ax=figure.axes, shrink=0.8, label="mode, on the link scale")
    return figure
