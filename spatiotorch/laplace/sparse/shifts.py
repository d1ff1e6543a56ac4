"""How the rows' inputs shift with the entries of θ, as a compressed Jacobian.

Entries that never move the same row, such as the coefficients of a factor or one loading of every species, form a group
that is differenced at once and stored as one column (Curtis, Powell and Reid 1974).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.laplace.rows import Rows

STEP = 1e-6
SMALLEST_GROUP = 4


@dataclass(frozen=True)
class Group:
    """Entries of one term. With several, `owner` says for each row which of them moves it, if any does."""

    entries: Tensor
    owner: Tensor | None = None
    scatter: Callable[[Tensor], Tensor] | None = None


class Shifts:
    """A compressed matrix has the shape (rows, inputs, groups), and stands for one with a column for each entry of θ.

    Attributes:
        entries: those of every term that adds to a predictor or has a latent mean.
    """

    def __init__(self, rows: Rows, vector: ParameterVector, inputs: Tensor) -> None:
        self.vector, self._rows = vector, rows
        self._by_term: list[list[int]] = []
        taken: set[int] = set()
        for slot, design, reads in rows.designs:
            part = slot.term(design, inputs[:, reads] if design.reads else None)
            if part is not None or slot.term.latent_mean() is not None:
                self._by_term.append([entry for entry in vector.entries_of(slot.term) if entry not in taken])
                taken.update(self._by_term[-1])
        self.entries = sorted(taken)
        self.groups = self._grouped(inputs)

    def compressed(self, inputs: Tensor) -> Tensor:
        """The derivatives of c(θ) and of the non-linear terms. Entries that have come to overlap are grouped anew."""
        before = self._added(inputs)
        columns = [self._change(inputs, before, group.entries) for group in self.groups]
        if not all(self._is_apart(inputs, before, *pair) for pair in zip(self.groups, columns, strict=True)):
            self.groups = self._grouped(inputs)
            columns = [self._change(inputs, before, group.entries) for group in self.groups]
        return torch.stack(columns, dim=2)

    def products(self, groups: list[Group], shifts: Tensor, pulls: Tensor) -> Tensor:
        """Xᵀ M X among all entries of θ, from the compressed X and M X, for a symmetric M that acts row by row."""
        size, device = len(self.vector), shifts.device
        total = shifts.new_zeros(size, size)
        alone, own = _alone(groups, device)
        total[own[:, None], own] = shifts[:, :, alone].flatten(0, 1).T @ pulls[:, :, alone].flatten(0, 1)
        shared = [(i, g.entries.to(device)[g.owner]) for i, g in enumerate(groups) if g.owner is not None]
        for column, owner in shared:
            by_row = (shifts[:, :, column, None] * pulls).sum(1)
            with_alone = shifts.new_zeros(size, len(alone)).index_add_(0, owner, by_row[:, alone])
            total[:, own] += with_alone
            total[own] += with_alone.T
            for other, others in shared:
                total.view(-1).index_add_(0, owner * size + others, by_row[:, other])
        return total

    def forces(self, groups: list[Group], pulls: Tensor) -> Tensor:
        """Aᵀ times a compressed matrix: latent values by all entries of θ."""
        alone, own = _alone(groups, pulls.device)
        total = pulls.new_zeros(self._rows.matrices[0].shape[1], len(self.vector))
        if len(alone):
            total[:, own] = self._rows.scatter(pulls[:, :, alone])
        for column, group in enumerate(groups):
            if group.scatter is not None:
                total[:, group.entries.to(pulls.device)] = group.scatter(pulls[:, :, column])
        return total

    def expanded(self, shifts: Tensor) -> Tensor:
        """One input's compressed shifts, of shape (rows, groups), with a column for each entry of θ."""
        total = shifts.new_zeros(len(shifts), len(self.vector))
        for group, column in zip(self.groups, shifts.T, strict=True):
            owner = torch.zeros_like(column, dtype=torch.int64) if group.owner is None else group.owner
            total.scatter_(1, group.entries.to(shifts.device)[owner, None], column[:, None])
        return total

    def _added(self, inputs: Tensor) -> Tensor:
        added = self._rows.constants()
        for slot, design, reads in self._rows.designs:
            if design.reads:
                added[:, slot.predictor] += slot.term(design, inputs[:, reads])
        return added

    def _change(self, inputs: Tensor, before: Tensor, entries: Tensor, by: Tensor | float = 1.0) -> Tensor:
        with self.vector.restored() as theta:
            moved = theta.clone()
            moved[entries] += STEP * by
            self.vector.set(moved)
            return (self._added(inputs) - before) / STEP

    def _is_apart(self, inputs: Tensor, before: Tensor, group: Group, change: Tensor) -> bool:
        """Whether each row follows its owner alone when the entries take steps of different lengths."""
        if group.owner is None:
            return True
        lengths = torch.linspace(1, 2, len(group.entries), dtype=torch.float64)
        expected = lengths.to(change.device)[group.owner, None] * change
        miss = self._change(inputs, before, group.entries, lengths) - expected
        return bool(miss.abs().max() <= 1e-3 * change.abs().max())

    def _grouped(self, inputs: Tensor) -> list[Group]:
        before, groups = self._added(inputs), []
        for entries in self._by_term:
            # For each group so far, its entries and each row's place among them.
            found: list[tuple[list[int], Tensor]] = []
            for entry in entries:
                if len(entries) >= SMALLEST_GROUP:
                    moved = self._change(inputs, before, torch.tensor([entry])).ne(0).any(1).nonzero()[:, 0]
                    if 0 < len(moved) <= len(inputs) // 2:
                        free = next((pair for pair in found if (pair[1][moved] < 0).all()), None)
                        if free is None:
                            found.append(free := ([], moved.new_full((len(inputs),), -1)))
                        free[1][moved] = len(free[0])
                        free[0].append(entry)
                        continue
                groups.append(Group(torch.tensor([entry])))
            for members, owner in found:
                if len(members) < SMALLEST_GROUP:
                    groups += [Group(torch.tensor([entry])) for entry in members]
                else:
                    groups.append(self._group(members, owner.clamp_min(0)))
        return groups

    def _group(self, entries: list[int], owner: Tensor) -> Group:
        n = len(owner)
        members = sp.csr_matrix((np.ones(n), (owner.cpu().numpy(), np.arange(n))), shape=(len(entries), n))
        return Group(torch.tensor(entries), owner, self._rows.grouped_scatter(members))


def _alone(groups: list[Group], device: torch.device) -> tuple[Tensor, Tensor]:
    """The columns of the groups of one entry, and those entries."""
    pairs = [(column, int(group.entries)) for column, group in enumerate(groups) if group.owner is None]
    columns, entries = torch.tensor(pairs, dtype=torch.int64, device=device).reshape(-1, 2).unbind(1)
    return columns, entries
