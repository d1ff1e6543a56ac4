"""A precision with one value for each of a fixed list of levels."""

from abc import ABC
from collections.abc import Sequence

import pandas as pd
import scipy.sparse as sp

from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.indicators import indicator
from spatiotorch.tables import Levels


class Labelled(Precision, ABC):
    """Rows name their level in the column `name`. A level that is not among `levels` is an error."""

    def __init__(self, name: str, levels: Sequence[object]) -> None:
        super().__init__()
        self.name, self.levels = name, Levels(pd.DataFrame({name: list(levels)}), name, order=levels)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.name,)

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        return indicator(self.levels.codes(table), self.size)

    def entries(self) -> pd.DataFrame:
        return pd.DataFrame({self.name: self.levels.values})
