"""What the figures have in common. None of it touches pyplot or matplotlib's global settings."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from spatiotorch.messages import shorten

DPI = 110
GREY = "0.45"
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


def colour(i: int) -> str:
    return _COLOURS[i % len(_COLOURS)]


def plain(text: object) -> str:
    """A user's text as a label: of a readable length, and not parsed as mathematics."""
    return shorten(str(text), 120).replace("$", r"\$")


def new_figure(width: float, height: float, *, constrained: bool = True) -> Figure:
    figure = Figure(figsize=(width, height), dpi=DPI)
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
) -> tuple[Figure, list[Axes]]:
    """A figure of `n` panels, each `size` in inches, filled row by row."""
    columns = columns or (n if n <= 3 else 2 if n == 4 else 3 if n <= 12 else 4)
    rows = math.ceil(n / columns)
    figure = new_figure(size[0] * columns + 0.3, size[1] * rows + 0.3)
    axes: list[Axes] = []
    for i in range(n):
        first = axes[0] if axes else None
        ax = figure.add_subplot(
            rows, columns, i + 1, sharex=first if share_x else None, sharey=first if share_y else None
        )
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=9)
        axes.append(ax)
    return figure, axes


def band(
    ax: Axes,
    x: ArrayLike,
    estimate: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    colour: str,
    label: object = None,
) -> None:
    """A line within its interval."""
    ax.fill_between(np.asarray(x), np.asarray(lower), np.asarray(upper), color=colour, alpha=0.2, linewidth=0)
    ax.plot(np.asarray(x), np.asarray(estimate), color=colour, linewidth=1.6, label=legend_label(label))


def legend_label(label: object) -> str | None:
    # Matplotlib hides a label that starts with an underscore.
    return None if label is None else f" {plain(label)}" if str(label).startswith("_") else plain(label)


def whole_ticks(ax: Axes) -> None:
    """Years, ages and ranks along x, without fractions or an offset."""
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(axis="x", useOffset=False, style="plain")


def log_ticks(bar: Colorbar) -> None:
    """Plain numbers along a logarithmic colour bar, closer together the fewer decades it spans."""
    low, high = bar.mappable.get_clim()
    spread = high / low
    bar.locator = MaxNLocator(4) if spread < 10 else LogLocator(subs=(1, 2, 5) if spread < 300 else (1,))
    bar.formatter, bar.minorformatter = FuncFormatter(lambda x, _: f"{x:,.6g}"), NullFormatter()
