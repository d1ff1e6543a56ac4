"""Axes along which paths run. Each is a precision, Q = I, that knows which of its values a row of a table is at."""

import warnings
from collections.abc import Sequence
from typing import final

import numpy as np
import pandas as pd

from spatiotorch.domains.axis import Axis
from spatiotorch.domains.graph import Graph
from spatiotorch.domains.tree import Tree
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.flags import require_flags
from spatiotorch.messages import listing
from spatiotorch.nn.capabilities import OverTime
from spatiotorch.nn.precisions.iid import Independent
from spatiotorch.tables import Levels, describe_rows

MOST_ISLANDS = 0.5  # as a share of a graph's places. More of them are a sign of other names.


@final
class Steps(Independent, OverTime):
    """Every `step` of the column `name`, such as years or ages, from its first value to its last and any `extra`."""

    axis: Axis

    def __init__(self, name: str, *, step: float = 1, extra: Sequence[object] = ()) -> None:
        super().__init__(name)
        self.step, self.extra = step, list(extra)

    def setup(self, table: pd.DataFrame) -> None:
        self.axis = Axis.from_table(table, self.name, step=self.step, extra=self.extra)
        self._resize(self.axis.size)

    def covers(self, table: pd.DataFrame) -> bool:
        return self.axis.covering(table) == self.axis

    def extend(self, table: pd.DataFrame) -> None:
        self.axis = self.axis.covering(table)
        self._resize(self.axis.size)

    def _positions(self, table: pd.DataFrame) -> np.ndarray:
        return self.axis.positions(table)

    def entries(self) -> pd.DataFrame:
        return self.axis.entries()


@final
class Places(Independent):
    """The cells of a grid, which rows find by their coordinates, or the nodes of a graph, named in a column.

    A place that a graph does not list becomes an island, without neighbours, and draws a warning.
    """

    def __init__(self, name: str, graph: Graph) -> None:
        super().__init__(name)
        self.graph = graph
        self._resize(graph.size)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.entries().columns)

    def setup(self, table: pd.DataFrame) -> None:
        self.extend(table)

    def covers(self, table: pd.DataFrame) -> bool:
        return not self.graph.unlisted(table, self.name).any()

    def extend(self, table: pd.DataFrame) -> None:
        if not (unlisted := self.graph.unlisted(table, self.name)).any():
            return
        islands = Levels(table[unlisted], self.name).values
        found = f"Column '{self.name}' has {listing(list(map(repr, islands)))} in {describe_rows(table, unlisted)}"
        if len(islands) > MOST_ISLANDS * self.graph.size:
            raise InputError(
                f"{found}, but the graph's places have names such as {listing(self.graph.labels[:3])}. Spell them "
                "alike, or list each island among the edges with a blank neighbour."
            )
        warnings.warn(
            f"{found}, but no edge of the graph does. Such a place is taken for an island, without neighbours. To "
            "confirm that, list it among the edges with a blank neighbour; else correct its name.",
            SpatiotorchWarning,
            stacklevel=2,
        )
        self.graph = self.graph.with_islands(islands)
        self._resize(self.graph.size)

    def _positions(self, table: pd.DataFrame) -> np.ndarray:
        return self.graph.positions(table, self.name)

    def entries(self) -> pd.DataFrame:
        return self.graph.entries(self.name)


@final
class Nodes(Independent):
    """The tips and ancestors of a tree, named in the column `name`. Without `root`, the root's value is held at zero.

    Attributes:
        parents, lengths: for each value, its parent's position, or -1, and the length of the branch that leads to it.
    """

    def __init__(self, name: str, tree: Tree, *, root: bool = True) -> None:
        require_flags(root=root)
        super().__init__(name)
        self.tree, self._skipped = tree, int(not root)
        self.parents, self.lengths = tree.parents[self._skipped :] - self._skipped, tree.lengths[self._skipped :]
        self._resize(len(self.parents))

    def _positions(self, table: pd.DataFrame) -> np.ndarray:
        positions = self.tree.positions(table, self.name) - self._skipped
        if (positions < 0).any():
            raise InputError(
                f"{describe_rows(table, positions < 0)} lie at the root of the tree, where Brownian motion has no "
                "variance. Leave those rows out, or use the Ornstein-Uhlenbeck process."
            )
        return positions

    def entries(self) -> pd.DataFrame:
        return pd.DataFrame({self.name: self.tree.labels[self._skipped :]})
