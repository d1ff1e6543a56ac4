"""The `axes:` of a graphical model's config."""

import json
import warnings
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field as Setting
from pydantic import model_validator

from spatiotorch.config.base_settings import Settings, Time
from spatiotorch.config.files import Files
from spatiotorch.config.mesh_settings import MeshSettings
from spatiotorch.domains.graph import Graph
from spatiotorch.domains.tree import Tree
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.messages import listing
from spatiotorch.nn.paths.axes import Nodes, Places, Steps
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.evolution import Evolution
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.nn.precisions.variables import Variables
from spatiotorch.tables import Levels

Kind = Literal["ordered", "unordered", "tree", "grid", "graph", "mesh"]

_KEYS = {
    "ordered": {"step", "extra"},
    "unordered": set(),
    "tree": {"tree", "process", "share_theta", "unmatched"},
    "grid": {"grid", "cell_size", "cells"},
    "graph": {"graph", "directed"},
    "mesh": {"mesh", "coordinates", "crs"},
}


class AxisSettings(Settings):
    """`ordered`, `unordered`, or the keys of one kind of axis."""

    type: Kind = "ordered"
    step: float = Setting(default=1, gt=0)
    extra: list[Time] = []
    tree: str | None = None
    process: Literal["ornstein_uhlenbeck", "brownian", "independent"] = "ornstein_uhlenbeck"
    share_theta: bool = False
    unmatched: Literal["error", "drop"] = "error"
    grid: list[str] | None = Setting(default=None, min_length=1)
    cell_size: float | None = Setting(default=None, gt=0)
    cells: str | None = None
    graph: str | None = None
    directed: bool = False
    mesh: MeshSettings | None = None
    coordinates: list[str] = Setting(default=["x", "y"], min_length=2, max_length=2)
    crs: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _spelt_out(cls, given: Any) -> Any:
        if isinstance(given, str):
            if given not in ("ordered", "unordered"):
                raise ValueError(f"an axis is ordered or unordered, or has a tree, grid, graph or mesh; not '{given}'")
            return {"type": given}
        if not isinstance(given, dict):
            return given
        return {"type": next((kind for kind in _KEYS if kind in _KEYS[kind] & given.keys()), "ordered")} | given

    @model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        if self.type in self.own_keys and getattr(self, self.type) is None:
            raise ValueError(f"the axis needs its `{self.type}`")
        if stray := sorted(self.model_dump(exclude_defaults=True).keys() - self.own_keys):
            home = next(kind for kind in _KEYS if stray[0] in _KEYS[kind])
            raise ValueError(f"`{stray[0]}` is for an axis of the kind {home}, but this one is {self.type}")
        return self

    @property
    def own_keys(self) -> set[str]:
        return {"type", *_KEYS[self.type]}

    @property
    def evolves(self) -> bool:
        return self.type == "tree" and self.process != "independent"

    def build(self, name: str, table: pd.DataFrame, files: Files, variables: Variables | None = None) -> Precision:
        """The exogenous variation along this axis. Only an axis that `evolves` takes `variables`."""
        if self.tree is not None:
            tree = Tree.parse(files.text(self.tree), self.tree)
            if self.process == "independent":
                return Nodes(name, tree)
            return Evolution(name, tree, self.process, variables=variables, share_theta=self.share_theta)
        if self.grid is not None:
            points = table if self.cells is None else files.table(self.cells)
            return Places(name, Graph.grid(points, self.grid, cell_size=self.cell_size, fill=self.cells is None))
        if self.graph is not None:
            return Places(name, Graph.from_edges(files.table(self.graph), directed=self.directed))
        if self.mesh is not None:
            mesh = self.mesh.build(table, self.coordinates, self.crs, files, owner=f"axis {name}")
            return self.mesh.matern(mesh, files, table=table)
        return Steps(name, step=self.step, extra=self.extra) if self.type == "ordered" else IID(name)

    def select(self, name: str, table: pd.DataFrame, files: Files) -> pd.DataFrame:
        """The table without any species that match no tip, if those are to be dropped."""
        if self.tree is None or self.unmatched != "drop":
            return table
        tree, levels = Tree.parse(files.text(self.tree), self.tree), Levels(table, name)
        report, found = tree.unmatched(table, name), tree.find(levels.values)[levels.codes(table)] >= 0
        if not found.any():
            raise InputError(f"No species in '{name}' is in {self.tree}, whose tips are {listing(tree.tips)}.")
        if len(report):
            warnings.warn(
                f"{len(report):,} species match no tip of {self.tree}, and their {(~found).sum():,} rows are left out: "
                f"{listing(report[name].tolist())}.",
                SpatiotorchWarning,
                stacklevel=2,
            )
            # A saved run keeps only the rows that were used, and arrays of numbers.
            text = json.dumps(report.to_dict("list")).encode()
            files.remember(f"unmatched_{name}", lambda: {"json": np.frombuffer(text, dtype=np.uint8).copy()})
        return table[found]


def dropped_species(name: str, files: Files) -> pd.DataFrame | None:
    """The species that `select` left out along the axis `name`, if any, with the number of `rows` of each."""
    kept = files.arrays.get(f"unmatched_{name}")
    return None if kept is None else pd.DataFrame(json.loads(kept["json"].tobytes()))
