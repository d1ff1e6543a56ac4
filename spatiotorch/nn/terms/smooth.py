"""The penalised part of a smooth: B(x) u, with u ~ N(0, sd²). Its straight lines belong to the fixed effects."""

from typing import Any, final

import pandas as pd

from spatiotorch.nn.precisions.spline import Spline
from spatiotorch.nn.terms.base import Design, Start, Term


@final
class Smooth(Term):
    """Made by `formula_terms`, which also supplies the unpenalised part."""

    precision: Spline

    @property
    def columns(self) -> tuple[str, ...]:
        # The precision lists none, or a smooth of the year would pass for an axis of times.
        readers: list[Any] = [*self.precision.covariates, *filter(None, [self.precision.by])]
        return tuple(dict.fromkeys(name for reader in readers for name in reader.columns))

    def design(self, table: pd.DataFrame) -> Design:
        return Design(self.precision.project(table))

    def start(self, design: Design, start: Start) -> None:
        sd = self.precision.sd
        sd.suggest(start.scale / sd.raw.new_tensor(self.precision.size_of_by).reshape(sd.raw.shape))
