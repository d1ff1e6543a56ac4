"""One table or figure of a run."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Output:
    """`make` gives a table, written as NAME.csv, or a figure, written as figures/NAME.png; the report shows both.

    Attributes:
        caption: a sentence or two that tell a reader of the report what this shows.
        in_report: False for a table too long to read, such as predictions.
    """

    name: str
    title: str
    caption: str
    make: Callable[[], pd.DataFrame | Figure]
    in_report: bool = True
