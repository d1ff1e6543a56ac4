"""Starting and finishing a figure. Outside a notebook, none of it touches pyplot or matplotlib's global settings."""

import io
import math
import sys
from typing import Any, final

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from spatiotorch.off_screen import is_off_screen
from spatiotorch.plots.labels import DPI, wrap
from spatiotorch.plots.plane import Plane

MARGIN = 0.75  # inches of a panel's width and of its height that ordinary ticks and labels take
_COLOUR_BAR = 0.9


@final
class Plot(Figure):
    """A figure that a notebook can show. `maps` are those of its panels that are maps, each with its plane."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.maps: list[tuple[Axes, Plane]] = []
        self.has_land = False

    def show(self, warn: bool = True) -> None:
        if _in_notebook():
            sys.modules["IPython"].display.display(self)
            return
        if self.canvas.manager is None:
            self._hand_to_pyplot()
        super().show(warn)

    def _hand_to_pyplot(self) -> None:
        from matplotlib import pyplot

        pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """IPython asks this whenever it shows the figure, which pyplot must then not show again as the cell ends."""
        if self.canvas.manager is not None and _draws_inline():
            sys.modules["matplotlib.pyplot"].close(self)
        return {}

    def _repr_png_(self) -> bytes:
        return png(self, DPI)


def png(figure: Figure, dots_per_inch: int) -> bytes:
    # Harder compression would take as long as the drawing.
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=dots_per_inch, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def new_figure(width: float, height: float, *, constrained: bool = True) -> Plot:
    figure = Plot(figsize=(width, height), dpi=DPI)
    figure.set_layout_engine("constrained" if constrained else "none")
    FigureCanvasAgg(figure)
    return figure


def panels(
    n: int,
    *,
    columns: int | None = None,
    size: tuple[float, float] = (3.4, 2.6),
    share_x: bool = False,
    share_y: bool = False,
) -> tuple[Plot, list[Axes]]:
    """A figure of `n` panels, each `size` in inches, filled row by row."""
    columns = columns or (n if n <= 3 else 2 if n == 4 else 3 if n <= 12 else 4)
    rows = math.ceil(n / columns)
    figure = new_figure(size[0] * columns + 0.3, size[1] * rows + 0.3)
    grid = figure.add_gridspec(rows, columns)
    axes: list[Axes] = []
    for i in range(n):
        first = axes[0] if axes else None
        ax = figure.add_subplot(grid[i], sharex=first if share_x else None, sharey=first if share_y else None)
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=9)
        axes.append(ax)
    return figure, axes


def finished(figure: Plot) -> Plot:
    """The last step of every figure. In a notebook it becomes one of pyplot's, as figures there are expected to be."""
    if figure.get_constrained_layout():
        _make_room(figure)
    if not is_off_screen.get() and _draws_inline():
        figure._hand_to_pyplot()
    return figure


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _draws_inline() -> bool:
    return _in_notebook() and "inline" in matplotlib.get_backend()


def _make_room(figure: Figure) -> None:
    """Wrap titles and labels to their panels, and grow the figure by what long names would take from the panels."""
    width, height = figure.get_size_inches()
    bars = {ax: bar for ax in figure.axes if (bar := getattr(ax, "_colorbar", None)) is not None}
    upright = [ax for ax, bar in bars.items() if bar.orientation == "vertical"]
    wider = {-1: max((wrap(ax.yaxis.label, 0.8 * height - 0.5) for ax in upright), default=0.0)}
    taller = {-1: 0.0}
    for text in figure.texts:
        if text.get_rotation():
            wider[-1] += wrap(text, height - 0.3)
        else:
            taller[-1] += wrap(text, width - 0.3)
    for ax in figure.axes:
        if ax in bars or (spec := ax.get_subplotspec()) is None:
            continue
        grid, row, column = spec.get_gridspec(), spec.rowspan[0], spec.colspan[0]
        shares: Any = grid.get_width_ratios()
        across = (width - 0.3 - _COLOUR_BAR * bool(upright)) * shares[column] / sum(shares) - MARGIN
        wrap(ax.title, max(across, 1.2))
        wrap(ax.xaxis.label, max(across, 1.2))
        wrap(ax.yaxis.label, max((height - 0.3) / grid.nrows - MARGIN / 2, 1.0), lines=4)
        if (outer := ax.get_tightbbox(for_layout_only=True)) is not None:
            extra = np.subtract(outer.size, ax.bbox.size) / figure.dpi - MARGIN
            wider[column], taller[row] = max(wider.get(column, 0), extra[0]), max(taller.get(row, 0), extra[1])
    figure.set_size_inches(width + sum(wider.values()), height + sum(taller.values()))
