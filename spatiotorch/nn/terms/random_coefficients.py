"""Several random coefficients for each level of a group: z · u[group], with each u[group] ~ N(0, Σ)."""

from typing import final

import pandas as pd
import torch

from spatiotorch.nn.precisions.coefficients import Coefficients
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.nn.precisions.kronecker import Kronecker
from spatiotorch.nn.terms.base import Design, Start, Term


@final
class Grouped(Term):
    """What `(1 + depth | vessel)` makes in a formula."""

    precision: Kronecker

    def __init__(self, coefficients: Coefficients, groups: IID) -> None:
        # With the groups outermost, a model would take them for its times.
        super().__init__(Kronecker(coefficients, groups))

    def design(self, table: pd.DataFrame) -> Design:
        return Design(self.precision.project(table))

    def start(self, design: Design, start: Start) -> None:
        coefficients = self.precision.outer
        assert isinstance(coefficients, Coefficients)
        coefficients.sd.suggest(0.5 * start.scale / torch.tensor(coefficients.sizes))
