"""Correlations among species that follow what is known of them, mixed with independence:

    R = w C + (1 - w) I,    with the weight w estimated between 0 and 1.

From a tree, C is the correlation under Brownian motion: the shared depth over the root of the two tips' depths, and w
is Pagel's λ. From traits, C = exp(-d² / 2 l²), with d the distance between two species' traits and l estimated.
"""

from collections.abc import Sequence
from typing import TypeAlias, final

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.domains.tree import Tree
from spatiotorch.errors import InputError
from spatiotorch.messages import listing
from spatiotorch.nn.constraints import Closed
from spatiotorch.nn.kernels.inputs import length_scales
from spatiotorch.nn.parameter import Module, Parameter
from spatiotorch.nn.priors import Beta
from spatiotorch.tables import Levels, column, numeric_column
from spatiotorch.tables.columns import source_of

# A matrix printed with a few digits is symmetric and semi-definite only to about this.
ROUNDING = 1e-6


@final
class Traits(Module):
    """Traits by which species are alike, to give as a term's `correlated`.

    Each numeric trait is divided by its standard deviation among the term's species. Any other trait is a factor, and
    two of its levels lie as far apart as two species' numbers typically do. All traits count equally.

    Args:
        table: one row for each species.
        species: the column of the species' names; by default the row names, or else the first column.
        columns: the traits to use; by default all other columns.
    """

    def __init__(self, table: pd.DataFrame, species: str | None = None, columns: Sequence[str] | None = None) -> None:
        super().__init__()
        if not isinstance(table, pd.DataFrame) or table.empty:
            raise InputError("Traits are a data frame with a row for each species. Use spatiotorch.read_table.")
        self._names, others = _names_and_rest(table, species)
        self._table = table.copy()
        self._columns = [str(name) for name in others] if columns is None else np.atleast_1d(columns).tolist()
        if not self._columns:
            raise InputError(f"There are no traits in {source_of(table)}, only the species' names.")

    def squared_distances(self, labels: Sequence[str]) -> np.ndarray:
        """The mean over the traits, shape (species, species)."""
        rows = self._table.iloc[_positions(self._names, labels, f"the traits in {source_of(self._table)}")]
        total = np.zeros((len(labels), len(labels)))
        for name in self._columns:
            cells = column(rows, name)
            if cells.isna().any():
                lacking = [label for label, is_empty in zip(labels, cells.isna(), strict=True) if is_empty]
                raise InputError(f"The trait '{name}' is missing for {listing(lacking)}. Fill it in, or leave it out.")
            if cells.nunique() == 1:
                raise InputError(f"The trait '{name}' is the same for all of the term's species. Leave it out.")
            if pd.api.types.is_numeric_dtype(cells):
                values = numeric_column(rows, name)
                total += np.subtract.outer(values, values) ** 2 / values.var(ddof=1)
            else:
                codes = Levels(rows, name).codes(rows)
                total += 2 * np.not_equal.outer(codes, codes)
        return total / len(self._columns)


Related: TypeAlias = Tree | Traits | pd.DataFrame


@final
class Relatedness(Module):
    """R for the species in `labels`. `correlation_weight` is w, whose prior is uniform, and `trait_length_scale` l."""

    known: Tensor

    def __init__(self, source: Related, labels: Sequence[str]) -> None:
        super().__init__()
        self.correlation_weight = Parameter(0.5, Closed(0, 1), prior=Beta(1, 1))
        self.trait_length_scale = None
        if isinstance(source, Traits):
            known = source.squared_distances(labels)
            self.trait_length_scale = length_scales([], torch.ones((), dtype=torch.float64))
        else:
            known = _from_tree(source, labels) if isinstance(source, Tree) else _from_matrix(source, labels)
        self.register_buffer("known", torch.tensor(known, dtype=torch.float64), persistent=False)

    def factor(self) -> Tensor:
        """The Cholesky factor of R."""
        known, weight = self.known, self.correlation_weight.value
        if self.trait_length_scale is not None:
            known = torch.exp(-known / (2 * self.trait_length_scale.value**2))
        identity = torch.eye(len(known), dtype=known.dtype, device=known.device)
        factor, failed = torch.linalg.cholesky_ex(weight * known + (1 - weight) * identity)
        if failed and not self.correlation_weight.free:
            raise InputError("Some species are perfectly correlated. Fix `correlation_weight` below 1, or estimate it.")
        # A trial step to a singular matrix gets no finite objective, and the optimiser steps back.
        return torch.where(failed > 0, torch.nan, factor)


def _from_tree(tree: Tree, labels: Sequence[str]) -> np.ndarray:
    nodes = tree.find(labels)
    if absent := [label for label, node in zip(labels, nodes, strict=True) if node < 0]:
        raise InputError(
            f"No tip of {tree.source} matches {listing(absent, 20)}. Its tips have names such as "
            f"{listing(tree.tips[:3])}. Correct the names, or leave those species out of the term with `only`."
        )
    branches = np.zeros((len(nodes), len(tree.parents)))
    for row, node in enumerate(nodes):
        while node >= 0:
            branches[row, node], node = np.sqrt(tree.lengths[node]), tree.parents[node]
    # A species at the root shares no history with any other.
    branches /= np.maximum(np.linalg.norm(branches, axis=1, keepdims=True), np.finfo(float).tiny)
    shared = branches @ branches.T
    np.fill_diagonal(shared, 1)
    return shared


def _from_matrix(table: pd.DataFrame, labels: Sequence[str]) -> np.ndarray:
    """A correlation or covariance matrix whose columns are named by species; its rows are too, or are in that order."""
    what = f"the matrix in {source_of(table)}"
    if len(table) == table.shape[1] and pd.api.types.is_integer_dtype(table.index):
        names, columns = list(table.columns), list(table.columns)
    else:
        names, columns = _names_and_rest(table, None)
    if len(names) != len(columns):
        raise InputError(
            f"A correlation matrix is square, but {what} has {len(names)} rows and {len(columns)} columns of values. "
            "If it is a table of traits, give it as nn.Traits(table), or in a config under `traits`."
        )
    rows = table.iloc[_positions(names, labels, f"the rows of {what}")]
    chosen = _positions(columns, labels, f"the columns of {what}")
    matrix = np.column_stack([numeric_column(rows.rename(columns=str), str(columns[k])) for k in chosen])
    if not (matrix.diagonal() > 0).all():
        raise InputError(f"The diagonal of {what} must be above zero. If it holds distances, give correlations.")
    matrix = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    if (gap := np.abs(matrix - matrix.T)).max() > ROUNDING:
        a, b = np.unravel_index(gap.argmax(), gap.shape)
        raise InputError(f"Make {what} symmetric: it has two different values for {labels[a]} with {labels[b]}.")
    if (least := np.linalg.eigvalsh(matrix)[0]) < -ROUNDING:
        raise InputError(
            f"No species can be correlated as {what} says: it has the eigenvalue {least:.3g}. Give a positive "
            "semi-definite matrix, with all its digits."
        )
    return (matrix + matrix.T) / 2


def _names_and_rest(table: pd.DataFrame, species: str | None) -> tuple[list[object], list[object]]:
    """The species of each row, and the names of the other columns."""
    if species is None and not pd.api.types.is_integer_dtype(table.index):
        return list(table.index), list(table.columns)
    names = table.iloc[:, 0] if species is None else column(table, species)
    if species is None and pd.api.types.is_float_dtype(names):
        raise InputError(f"The first column of {source_of(table)}, '{names.name}', must have the species' names.")
    return list(names), [name for name in table.columns if name != names.name]


def _positions(names: Sequence[object], labels: Sequence[str], what: str) -> np.ndarray:
    """Where each label stands among the names."""
    given, wanted = (pd.DataFrame({"species": list(values)}, dtype=object) for values in (names, labels))
    levels = Levels(given, "species")
    own, codes = levels.codes(given), levels.codes(wanted, unknown="allow")
    if repeated := [levels.labels[code] for code in np.flatnonzero(np.bincount(own) > 1)]:
        raise InputError(f"Keep one entry for each species in {what}: it repeats {listing(repeated)}.")
    if absent := [label for label, code in zip(labels, codes, strict=True) if code < 0]:
        raise InputError(
            f"There is nothing for {listing(absent, 20)} in {what}, which has names such as "
            f"{listing(levels.labels[:3])}. Correct the names, or leave those species out of the term with `only`."
        )
    return np.argsort(own)[codes]
