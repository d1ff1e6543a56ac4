"""One table or figure of a run, and what decides whether a run has it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from spatiotorch.nn.likelihoods.gaussian_student import Gaussian, StudentT
from spatiotorch.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Output:
    """`make` gives a table, written as NAME.csv, or a figure, written as figures/NAME.png; the report shows both.

    A figure of one table has that table's name.

    Attributes:
        caption: a sentence or two that tell a reader of the report what this shows.
        in_report: False for a table too long to read, such as predictions.
    """

    name: str
    title: str
    caption: str
    make: Callable[[], "pd.DataFrame | Figure"]
    in_report: bool = True


def predicts_density(fit: Fit) -> bool:
    """On an identity link the prediction may be negative, and is no density."""
    return not isinstance(fit.model.likelihood, Gaussian | StudentT)


def slug(text: object) -> str:
    """A species' or term's name as part of a file's."""
    return re.sub(r"[^a-z0-9]+", "_", str(text).lower()).strip("_")[:40]
