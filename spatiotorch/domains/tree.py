"""A rooted phylogeny with branch lengths. Node 0 is the root, and each parent comes before its children."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import final

import numpy as np
import pandas as pd

from spatiotorch.domains.limits import BYTES_PER_NODE, require_room
from spatiotorch.domains.tree_formats import newick, parse_tree
from spatiotorch.errors import InputError
from spatiotorch.linalg.immutable import Constant
from spatiotorch.messages import listing
from spatiotorch.tables import Levels, column, describe_rows, read_text
from spatiotorch.tables.columns import tidy
from spatiotorch.tables.levels import level_value

# A branch shorter than this share of the tree's height is what rounding leaves of zero.
ZERO_LENGTH = 1e-10


@final
class Tree(Constant):
    """Use `Tree.read` for a file, or `Tree.parse` for Newick or Nexus text.

    A branch of length zero allows no change, so its two ends are one node, which answers to the names of both.

    Attributes:
        parents, lengths, depths: for each node, its parent (-1 for the root) and its distances from that and the root.
        labels: each node's name; "node 7" and so on for an ancestor without a name of its own.
        tips: the names of the tips.
    """

    def __init__(
        self, parents: Sequence[int], lengths: Sequence[float], names: Sequence[str], source: str = "the tree"
    ) -> None:
        super().__init__()
        self.source = source
        require_room(
            BYTES_PER_NODE * len(parents), f"A field on {source}", "Prune it to the species that were sampled."
        )
        depths = [0.0] * len(parents)
        for node in range(1, len(parents)):
            depths[node] = depths[parents[node]] + lengths[node]
        self.height = max(depths)
        if not self.height > 0:
            raise InputError(f"No branch of {source} has a length above zero. Give a tree with branch lengths.")
        kept, merged = [0], [0] * len(parents)
        for node in range(1, len(parents)):
            if lengths[node] > ZERO_LENGTH * self.height:
                merged[node] = len(kept)
                kept.append(node)
            else:
                merged[node] = merged[parents[node]]
        self.parents = np.array([-1, *(merged[parents[node]] for node in kept[1:])])
        self.lengths = np.array([0.0, *(lengths[node] for node in kept[1:])])
        self.depths = np.array(depths)[kept]

        keys, ancestors = [_key(name) for name in names], set(parents)
        tips = [node for node in range(len(parents)) if node not in ancestors and keys[node]]
        self.tips = [names[node] for node in tips]
        self._nodes = {keys[node]: merged[node] for node in tips}
        if len(self._nodes) < len(tips):
            counts = Counter(keys[node] for node in tips)
            repeated = [names[node] for node in tips if counts[keys[node]] > 1]
            raise InputError(f"Tips of {source} share a name: {listing(repeated)}. Give each tip its own.")
        labels = {merged[node]: names[node] for node in reversed(tips)}
        counts = Counter(keys)
        for node in sorted(ancestors - {-1}):
            # A number on an ancestor is its support, not its name.
            if keys[node] and counts[keys[node]] == 1 and not re.fullmatch(r"[-+.]*\d[-+\d./e]*", keys[node]):
                self._nodes[keys[node]] = merged[node]
                labels.setdefault(merged[node], names[node])
        written = list(names)
        for node in range(len(kept)):
            if node not in labels:
                labels[node] = f"node {node}"
                while self._nodes.setdefault(_key(labels[node]), node) != node:
                    labels[node] += "'"
                if kept[node] in ancestors:
                    # Newick may number the nodes in another order, and the ancestor must keep its label.
                    written[kept[node]] = labels[node]
        self.labels = [labels[node] for node in range(len(kept))]
        self._branches = list(parents), list(lengths), written

    @property
    def text(self) -> str:
        """The tree in Newick format, from which `Tree.parse` makes it again."""
        return newick(*self._branches)

    def __repr__(self) -> str:
        return f"Tree({len(self.tips):,} tips, {len(self.parents):,} nodes, height {self.height:g})"

    @staticmethod
    def parse(text: str, source: str = "the tree") -> "Tree":
        return Tree(*parse_tree(text, source), source)

    @staticmethod
    def read(path: str | os.PathLike[str]) -> "Tree":
        return Tree.parse(read_text(path), Path(path).name)

    def find(self, names: Sequence[object]) -> np.ndarray:
        """The node of each name, or -1. Letter case does not count, and a space is the same as an underscore."""
        return np.array([self._nodes.get(_key(name), -1) for name in names], dtype=np.int64)

    def unmatched(self, table: pd.DataFrame, name: str) -> pd.DataFrame:
        """The species in the column `name` that are not in the tree, with the number of `rows` of each."""
        levels = Levels(table, name)
        counts = np.bincount(levels.codes(table), minlength=len(levels))
        report = pd.DataFrame({name: levels.values, "rows": counts})
        return report[self.find(levels.values) < 0].reset_index(drop=True)

    def positions(self, table: pd.DataFrame, name: str) -> np.ndarray:
        """Each row's node, from the species in the column `name`."""
        codes, species = pd.factorize(column(table, name))
        nodes = np.append(self.find(species.tolist()), -1)[codes]
        if (nodes < 0).any():
            absent = self.unmatched(table, name)[name].tolist()
            raise InputError(
                f"{len(absent):,} species in {describe_rows(table, nodes < 0)} match no tip of {self.source}: "
                f"{listing(absent, 20)}. Its tips have names such as {listing(self.tips[:3])}. Correct the names, or "
                "leave those species out: in a config, set `unmatched: drop` beside `tree`."
            )
        return nodes


def _key(name: object) -> str:
    text = name if isinstance(name, str) and name[:1].isalpha() else str(level_value(name))
    return tidy(text.replace("_", " ")).casefold()
