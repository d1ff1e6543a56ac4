"""Traits that evolve along a tree. On a branch of length l, child = r parent + N(0, v), with

    Ornstein-Uhlenbeck:  r = exp(-θ l),  v = (1 - r²) / (2 θ),  and the root stationary, N(0, 1 / (2 θ));
    Brownian motion:     r = 1,          v = l,                 and the root zero, so that it is the trait's mean.

Several traits are (F ⊗ I) times one such process each, where F Fᵀ is their covariance for each unit of time. With w_c
the rows of F⁻¹, Q = Σ_c w_c w_cᵀ ⊗ Q_c.
"""

import math
from typing import Literal, final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.domains.tree import Tree
from spatiotorch.errors import InputError
from spatiotorch.flags import require_flags
from spatiotorch.linalg import Pattern
from spatiotorch.linalg.structure import Arrays, Structure, take
from spatiotorch.linalg.unsymmetric import GeneralSolver, Solve
from spatiotorch.nn.constraints import Open
from spatiotorch.nn.parameter import Derived, Parameter
from spatiotorch.nn.paths.assembly import Sandwich
from spatiotorch.nn.paths.axes import Nodes
from spatiotorch.nn.paths.separable import SumOfProducts
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.indicators import row_kronecker
from spatiotorch.nn.precisions.variables import Variables
from spatiotorch.nn.sharing import once_per_evaluation

Process = Literal["ornstein_uhlenbeck", "brownian"]


@final
class Evolution(SumOfProducts):
    """A value at each tip and ancestor of `tree`. Rows name their species in the column `name`.

    Args:
        variables: the traits, whose `sd` is then the rate of change for a unit of branch length. Without them there is
            one trait with rate 1, which a `Field` scales.
        share_theta: one strength of stabilising selection for all traits, in place of one each.
    """

    lengths: Tensor
    theta: Parameter | None

    def __init__(
        self,
        name: str,
        tree: Tree,
        process: Process = "ornstein_uhlenbeck",
        *,
        variables: Variables | None = None,
        share_theta: bool = False,
    ) -> None:
        require_flags(share_theta=share_theta)
        super().__init__()
        if process not in ("ornstein_uhlenbeck", "brownian"):
            raise InputError(f"The process must be ornstein_uhlenbeck or brownian, not {process!r}.")
        self.variables, self.nodes = variables, Nodes(name, tree, root=process != "brownian")
        self._traits = 1 if variables is None else variables.size
        self.theta = None
        if process == "ornstein_uhlenbeck":
            labels = None if variables is None or share_theta else [variables.levels.labels]
            self.theta = Parameter(
                [2 / tree.height] * self._traits if labels else 2 / tree.height, Open(), labels=labels
            )
        self.register_buffer("lengths", torch.tensor(self.nodes.lengths), persistent=False)

        size, children = self.nodes.size, np.flatnonzero(self.nodes.parents >= 0)
        own, parents = np.arange(size), self.nodes.parents[children]
        self._on_tree = Pattern(size, children, parents)
        places = self._on_tree.locate(np.concatenate([own, parents, children]), np.concatenate([own, parents, parents]))
        self._indices = Arrays(children, places)
        starts = size * np.arange(self._traits)[:, None]
        rows, cols = ((starts + np.append(own, side)).ravel() for side in (children, parents))
        self._descent = GeneralSolver(Structure(self._traits * size, rows, cols))
        with torch.no_grad():
            self._sandwich = Sandwich([pattern for _, pattern in self._axes()], self._factors(), None)
        self.pattern = self._sandwich.pattern

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for axis, _ in self._axes() for name in axis.columns)

    def _axes(self) -> list[tuple[Precision, Pattern]]:
        traits = [] if self.variables is None else [(self.variables, self.variables.pattern)]
        return [*traits, (self.nodes, self._on_tree)]

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        at_nodes = self.nodes.project(table)
        return at_nodes if self.variables is None else row_kronecker(self.variables.project(table), at_nodes)

    def entries(self) -> pd.DataFrame:
        nodes = self.nodes.entries()
        return nodes if self.variables is None else self.variables.entries().merge(nodes, how="cross")

    def _factors(self) -> list[Tensor]:
        kept, variance = self._branches()
        children, places = self._indices.on(kept.device)
        pull = take(kept / variance, children)
        terms = torch.cat([1 / variance, pull * take(kept, children), -pull], dim=1)
        on_tree = terms.new_zeros(len(terms), self._on_tree.nnz).scatter_add(1, places.expand_as(terms), terms)
        if self.variables is None:
            return [on_tree]
        whitening = self.variables._whitening()
        rows, cols = self.variables.pattern.indices(kept.device)
        return [take(whitening, rows) * take(whitening, cols), on_tree]

    def values(self) -> Tensor:
        return self._sandwich(self._factors())

    def logdet(self) -> Tensor:
        variance = self._branches()[1]
        along_tree = -self._traits / len(variance) * variance.log().sum()
        return along_tree if self.variables is None else along_tree + self.nodes.size * self.variables.logdet()

    @torch.no_grad()
    def solve(self, b: Tensor) -> Tensor:
        descend, variance, root = self._recursion()
        return self._mixed(root, descend(variance * descend(self._mixed(root.T, b), True), False)).reshape(b.shape)

    @torch.no_grad()
    def colour(self, noise: Tensor) -> Tensor:
        descend, variance, root = self._recursion()
        return self._mixed(root, descend(variance.sqrt() * noise.reshape(self.size, -1), False)).reshape(noise.shape)

    def _variance_at_tips(self) -> np.ndarray:
        """For each trait, roughly, at a rate of 1."""
        if self.theta is None:
            return np.full(self._traits, self.nodes.tree.height)
        return np.broadcast_to(0.5 / np.array(self.theta.value.tolist()), self._traits)

    def derived(self) -> dict[str, Derived]:
        if self.theta is None:
            return {}
        return {"half_life": Derived(math.log(2) / self.theta.value, self.theta.labels, Open())}

    def concerns(self) -> list[str]:
        if self.theta is None:
            return []
        lost = (self.theta.free & (self.theta.value * self.nodes.lengths[1:].min() > 5)).reshape(-1).tolist()
        traits = ["the trait"] if self.theta.labels is None else self.theta.labels[0]
        return [
            f"Even the closest relatives are unalike in {trait}, so theta has no finite estimate. "
            "Fix theta at a large value, or leave the tree out."
            for trait, is_lost in zip(traits, lost, strict=True)
            if is_lost
        ]

    @once_per_evaluation
    def _branches(self) -> tuple[Tensor, Tensor]:
        """r and v, of shape (processes, nodes)."""
        if self.theta is None:
            return torch.ones_like(self.lengths)[None], self.lengths[None]
        theta = self.theta.value.reshape(-1, 1)
        decay = -theta * self.lengths
        settled = torch.cat([torch.ones_like(theta), -torch.expm1(2 * decay[:, 1:])], dim=1)
        return decay.exp(), settled / (2 * theta)

    def _recursion(self) -> tuple[Solve, Tensor, Tensor]:
        """What carries changes down the branches for all traits at once, v as a column, and F."""
        kept, variance = (part.expand(self._traits, -1) for part in self._branches())
        children = self._indices.on(kept.device)[0]
        descend = self._descent.factor(torch.cat([torch.ones_like(kept), -take(kept, children)], dim=1).reshape(-1))
        return (
            descend,
            variance.reshape(-1, 1),
            kept.new_ones(1, 1) if self.variables is None else self.variables._root(),
        )

    def _mixed(self, matrix: Tensor, x: Tensor) -> Tensor:
        return (matrix @ x.reshape(self._traits, -1)).reshape(self.size, -1)
