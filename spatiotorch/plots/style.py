"""What the figures have in common: colours, bands and ticks."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colorbar import Colorbar
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from spatiotorch.plots.labels import level_ticks
from spatiotorch.tables.columns import is_numeric
from spatiotorch.tables.levels import level_value

GREY = "0.45"
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


def colour(i: int) -> str:
    return _COLOURS[i % len(_COLOURS)]


def band(ax: Axes, x: ArrayLike, estimate: ArrayLike, lower: ArrayLike, upper: ArrayLike, *, colour: str) -> Line2D:
    """A line within its interval."""
    ax.fill_between(np.asarray(x), np.asarray(lower), np.asarray(upper), color=colour, alpha=0.2, linewidth=0)
    return ax.plot(np.asarray(x), np.asarray(estimate), color=colour, linewidth=1.6)[0]


def positions_on(axis: Axis, cells: pd.Series, inches: float, *, whole: bool = True) -> np.ndarray:
    """Positions along an axis of that length: numbers as they are, and levels one after another under their names."""
    if is_numeric(cells):
        x = cells.to_numpy(dtype=float)
        if whole and (x == x.round()).all():
            whole_ticks(axis)
        return x
    codes, levels = pd.factorize(cells)
    level_ticks(axis, [level_value(level) for level in levels], inches)
    axis.axes.set(**{f"{axis.axis_name}lim": (-0.6, len(levels) - 0.4)})  # type: ignore[attr-defined]
    return codes.astype(float)


def whole_ticks(axis: Axis) -> None:
    """Years, ages and ranks, without fractions or an offset."""
    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:z.12g}"))


def log_ticks(bar: Colorbar) -> None:
    """Plain numbers along a logarithmic colour bar, closer together the fewer decades it spans."""
    low, high = bar.mappable.get_clim()
    spread = high / low
    bar.locator = MaxNLocator(4) if spread < 10 else LogLocator(subs=(1, 2, 5) if spread < 300 else (1,))
    bar.formatter, bar.minorformatter = FuncFormatter(lambda x, _: f"{x:,.6g}"), NullFormatter()
