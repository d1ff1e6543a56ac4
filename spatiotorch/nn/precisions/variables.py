"""Exogenous covariance among a few variables, such as species or traits: V = F Fᵀ and Q = V⁻¹.

The diagonal of F is `sd`. A two-headed arrow A <-> B frees F[A, B], the `loading` of A on the variation of B. This is
the V = LᵀL of Thorson (2025), with F = Lᵀ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.errors import InputError, NumericalError
from spatiotorch.linalg import Pattern
from spatiotorch.linalg.structure import Arrays
from spatiotorch.messages import listing
from spatiotorch.nn.constraints import Open, Real, Scale
from spatiotorch.nn.parameter import Derived, Parameter, reconstrain
from spatiotorch.nn.precisions.indicators import level_indicator
from spatiotorch.nn.precisions.labelled import Labelled
from spatiotorch.nn.sharing import once_per_evaluation


@dataclass(frozen=True)
class Link:
    """A two-headed arrow. Links of one `name` share a parameter; one from a variable to itself is its `sd`."""

    first: str
    second: str
    name: str
    start: float | None = None
    fixed: float | None = None


Covariance = Literal["scalar", "diagonal", "full"] | Sequence[Link] | torch.nn.Module


@final
class Variables(Labelled):
    """One value for each of `levels`, which rows name in the column `name`. It has its own standard deviations.

    Args:
        covariance: "scalar" for one standard deviation, "diagonal" for one each, "full" for a whole Cholesky factor,
            some links, or a module whose `forward()` gives V.
        without: other variables that rows may name, and that get no value, such as a species that was never caught.
    """

    def __init__(
        self,
        name: str,
        levels: Sequence[object],
        covariance: Covariance = "diagonal",
        *,
        without: Sequence[object] = (),
    ) -> None:
        super().__init__(name, levels)
        self.without = list(without)
        labels = self.levels.labels
        self.module = covariance if isinstance(covariance, torch.nn.Module) else None
        self.links = [] if isinstance(covariance, torch.nn.Module) else _completed(labels, covariance)
        own = [link for link in self.links if link.first == link.second]
        shared = [link for link in self.links if link.first != link.second]
        self.sd, self.loading = _parameter(own, 1.0), _parameter(shared, 0.0)
        names = [*_names(own), *_names(shared)]
        if len(set(names)) < len(names):
            raise InputError("A standard deviation and an arrow between two variables cannot share a parameter.")
        self._rows = np.array([labels.index(link.first) for link in self.links], dtype=np.int64)
        cols = np.array([labels.index(link.second) for link in self.links], dtype=np.int64)
        sources = np.array([names.index(link.name) for link in self.links], dtype=np.int64)
        self._indices = Arrays(sources, self._rows * len(labels) + cols)
        self.is_diagonal = self.module is None and not shared
        self.pattern = Pattern(len(labels), *np.tril_indices(0 if self.is_diagonal else len(labels)))

    def project(self, table: pd.DataFrame) -> sp.csr_matrix:
        return level_indicator(self.levels, self.without, table)

    def _suggest(self, sds: np.ndarray) -> None:
        """Start from independent variables with these standard deviations."""
        typical = pd.Series(sds[self._rows], [link.name for link in self.links]).groupby(level=0).mean()
        if self.sd is not None and self.sd.labels is not None:
            self.sd.suggest(torch.tensor(typical[list(self.sd.labels[0])].to_numpy()))
        if self.loading is not None and self.loading.labels is not None:
            reconstrain(self.loading, Real(torch.tensor(typical[list(self.loading.labels[0])].to_numpy())))

    @once_per_evaluation
    def _root(self) -> Tensor:
        """F."""
        if self.module is not None:
            root, failed = torch.linalg.cholesky_ex(self.module())
            if failed:
                raise NumericalError(f"The covariance among the levels of '{self.name}' is not positive definite.")
            return root
        values = torch.cat([part.value for part in (self.sd, self.loading) if part is not None])
        sources, places = self._indices.on(values.device)
        return values.new_zeros(self.size**2).index_add(0, places, values.index_select(0, sources)).view(self.size, -1)

    @once_per_evaluation
    def _whitening(self) -> Tensor:
        """F⁻¹."""
        inverse, failed = torch.linalg.inv_ex(self._root())
        if failed:
            raise NumericalError(f"The covariance among the levels of '{self.name}' is singular.")
        return inverse

    def values(self) -> Tensor:
        whitening = self._whitening()
        rows, cols = self.pattern.indices(whitening.device)
        return (whitening.T @ whitening).reshape(-1).index_select(0, rows * self.size + cols)

    def logdet(self) -> Tensor:
        return -2 * torch.linalg.slogdet(self._root()).logabsdet

    def solve(self, b: Tensor) -> Tensor:
        root = self._root().detach()
        return root @ (root.T @ b)

    def colour(self, noise: Tensor) -> Tensor:
        return self._root().detach() @ noise

    def derived(self) -> dict[str, Derived]:
        pairs = [link for link in self.links if link.first != link.second]
        if not pairs:
            return {}
        labels, root = self.levels.labels, self._root()
        unit = root / root.norm(dim=1, keepdim=True)
        correlations = [unit[labels.index(link.first)] @ unit[labels.index(link.second)] for link in pairs]
        named = [f"{link.first}, {link.second}" for link in pairs]
        return {
            "exogenous_sd": Derived(root.norm(dim=1), [labels], Open()),
            "correlation": Derived(torch.stack(correlations), [named], Open(-1.0, 1.0)),
        }


def _completed(labels: list[str], covariance: str | Sequence[Link]) -> list[Link]:
    """The links, with a standard deviation for each variable that they give none."""
    if covariance == "scalar":
        return [Link(label, label, "all") for label in labels]
    if covariance in ("diagonal", "full"):
        pairs = [(a, b) for i, a in enumerate(labels) for b in labels[:i]] if covariance == "full" else []
        covariance = [Link(a, b, f"{a}, {b}") for a, b in pairs]
    if isinstance(covariance, str):
        raise InputError(f"The covariance must be scalar, diagonal or full, not '{covariance}'.")
    given: dict[frozenset[str], Link] = {}
    for link in covariance:
        arrow = f"{link.first} <-> {link.second}"
        if link.first not in labels or link.second not in labels:
            raise InputError(f"The arrow {arrow} must join two of {listing(labels, 25)}.")
        if given.setdefault(frozenset((link.first, link.second)), link) is not link:
            raise InputError(f"The arrow {arrow} is given twice. Keep one.")
        if link.first == link.second and any(value is not None and value <= 0 for value in (link.start, link.fixed)):
            raise InputError(f"The arrow {arrow} is a standard deviation, and must be above zero. Give a small value.")
    for link in given.values():
        if link.name in labels and frozenset([link.name]) not in given:
            raise InputError(
                f"The arrow {link.first} <-> {link.second} is named '{link.name}', as is the standard deviation of "
                "that variable. Rename it or, to share the parameter, give that variable's arrow too."
            )
    own = [given.pop(frozenset([label]), Link(label, label, label)) for label in labels]
    return [*own, *given.values()]


def _names(links: Sequence[Link]) -> list[str]:
    return list(dict.fromkeys(link.name for link in links))


def _parameter(links: Sequence[Link], default: float) -> Parameter | None:
    names = _names(links)
    if not names:
        return None
    parameter = Parameter([default] * len(names), Scale() if default else Real(), labels=[names])
    assign_shared(parameter, names, [(link.name, link.start, link.fixed) for link in links])
    return parameter


def assign_shared(parameter: Parameter, names: list[str], uses: list[tuple[str, float | None, float | None]]) -> None:
    """Start or fix the entries of `parameter`, called `names`, from the name, start and fixed value of each use."""
    for entry, name in enumerate(names):
        given = {(start, fixed) for used, start, fixed in uses if used == name} - {(None, None)}
        if len(given) > 1:
            raise InputError(f"The arrows that share the parameter '{name}' give it different values. Give just one.")
        for start, fixed in given:
            if fixed is not None:
                parameter.fix(fixed, entry)
            elif start is not None:
                parameter.start(start, entry)
