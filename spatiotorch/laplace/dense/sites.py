"""The rows of a table as the Gaussian-process terms see them, and the prior covariance between two such tables.

A row is a species at a site, a site being a distinct value of all the terms' inputs. Kernels are evaluated between
sites only. Where species share sites the covariance is a sum of Kronecker products over all terms' components l,

    K = Σ_l (L_l L_lᵀ) ⊗ C_l,

which is one matrix product, from which the rows that were observed are then picked.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.laplace.rows import Rows
from spatiotorch.nn.terms.gaussian_process import GaussianProcess, distinct_rows

STEP = 1e-4  # of the central differences in a kernel's raw parameters


@dataclass(frozen=True)
class Process:
    """One term's `inputs` at each site, and its row of `term.loadings()` for each row of the table and each group."""

    term: GaussianProcess
    inputs: Tensor
    species: Tensor
    groups: Tensor


class Sites:
    """
    Attributes:
        processes: by the term's name.
        site, group: for each row. Rows of one group are of the same species in every term.
    """

    def __init__(
        self, parts: dict[str, tuple[GaussianProcess, np.ndarray, np.ndarray]], n: int, device: torch.device
    ) -> None:
        self._parts, self.n, self.device = parts, n, device
        nothing = np.zeros((n, 0))
        sites, self.host_site = distinct_rows(np.column_stack([nothing, *(part[1] for part in parts.values())]))
        groups, self.host_group = distinct_rows(np.column_stack([nothing, *(part[2] for part in parts.values())]))
        self.n_sites, self.n_groups = len(sites), len(groups)
        self.site, self.group = (torch.tensor(index, device=device) for index in (self.host_site, self.host_group))
        self.processes = {
            name: Process(term, *(torch.tensor(x, device=device) for x in (inputs[sites], rows, rows[groups])))
            for name, (term, inputs, rows) in parts.items()
        }
        self.ranks = [process.term.species.rank for process in self.processes.values()]

    @classmethod
    def of(cls, rows: Rows, device: torch.device) -> Self:
        parts = {
            slot.name: (slot.term, design.data["inputs"].cpu().numpy(), design.data["species"].cpu().numpy() + 1)
            for slot, design, _ in rows.designs
            if isinstance(slot.term, GaussianProcess)
        }
        return cls(parts, rows.n, device)

    def take(self, rows: np.ndarray, terms: Collection[str] | None = None) -> "Sites":
        """Some of the rows, with all the terms or the named ones."""
        chosen = {name: self._parts[name] for name in (self._parts if terms is None else terms)}
        parts = {name: (term, inputs[rows], species[rows]) for name, (term, inputs, species) in chosen.items()}
        return Sites(parts, len(rows), self.device)

    def shares_sites_with(self, other: "Sites") -> bool:
        """Whether the Kronecker products are smaller than a matrix of rows by rows for each component."""
        whole = self.n_groups * self.n_sites * other.n_groups * other.n_sites
        return whole <= sum(self.ranks) * self.n * other.n

    def covariance(self, other: "Sites") -> Tensor:
        """Of the sum of these rows' terms with the other's: shape (rows, other's rows)."""
        if not self.processes:
            return torch.zeros(self.n, other.n, dtype=torch.float64, device=self.device)
        pairs = [(mine, other.processes[name]) for name, mine in self.processes.items()]
        if self.shares_sites_with(other):
            return self._by_kronecker(other, pairs)
        parts = []
        for mine, theirs in pairs:
            loadings = mine.term.loadings().T
            components = mine.term.kernel.components(mine.inputs, theirs.inputs)
            left = components.index_select(1, self.site) * loadings.index_select(1, mine.species)[:, :, None]
            parts.append((left.index_select(2, other.site) * loadings.index_select(1, theirs.species)[:, None]).sum(0))
        return sum(parts[1:], parts[0])

    def variances(self) -> Tensor:
        """The diagonal of the covariance with itself."""
        total = torch.zeros(self.n, dtype=torch.float64, device=self.device)
        for process in self.processes.values():
            components = process.term.kernel.components(process.inputs, process.inputs, diag=True)
            loadings = process.term.loadings().index_select(0, process.species)
            total = total + (loadings.square() * components.index_select(1, self.site).T).sum(1)
        return total

    def times(self, name: str, other: "Sites", x: Tensor) -> Tensor:
        """One term's covariance with the other's rows, times x of shape (other's rows, m), without forming it."""
        mine, theirs = self.processes[name], other.processes[name]
        loadings = mine.term.loadings()
        by_component = torch.einsum("jl,jsm->lsm", loadings, other._by_site(theirs, x))
        spread = mine.term.kernel.components(mine.inputs, theirs.inputs) @ by_component
        return self._by_row(mine, torch.einsum("jl,lsm->jsm", loadings, spread))

    def slopes(self, name: str, other: "Sites", x: Tensor, vector: ParameterVector) -> Tensor:
        """The derivative in θ of `times` for a constant vector x: shape (rows, entries of θ)."""
        mine, theirs = self.processes[name], other.processes[name]
        term, kernel = mine.term, mine.term.kernel
        loadings, by_site = term.loadings(), other._by_site(theirs, x[:, None])[..., 0]
        entries, changes = vector.entries_of(kernel.species), []
        if entries:
            by_entry = torch.stack([_loading_slope(term, vector, entry, loadings) for entry in entries])
            spread = kernel.components(mine.inputs, theirs.inputs) @ by_site.T
            through_left = torch.einsum("ejl,ls->jse", by_entry, torch.einsum("lsk,kl->ls", spread, loadings))
            changes.append(through_left + torch.einsum("jl,lse->jse", loadings, spread @ by_entry.permute(2, 1, 0)))
        by_component = (loadings.T @ by_site)[..., None]
        for parameter in kernel.shape.values():
            # No component reads another's row of a parameter, so one difference serves a whole column.
            width, own = parameter.raw.numel() // kernel.species.rank, vector.entries_of(parameter)
            places = [divmod(vector.entries[entry][2], width) for entry in own]
            by_column = {}
            for place in {place for _, place in places}:
                ends = [_shifted(term, parameter.raw, place, by, mine, theirs) @ by_component for by in (STEP, -STEP)]
                by_column[place] = (ends[0] - ends[1]) / (2 * STEP)
            changes += [loadings[:, row, None, None] * by_column[place][row] for row, place in places]
            entries = entries + own
        for entry in vector.entries_of(kernel.base):
            # The weights of any layers in the kernel, which every component reads.
            ends = []
            for by in (STEP, -STEP):
                with vector.nudged(entry, by):
                    ends.append(kernel.components(mine.inputs, theirs.inputs) @ by_component)
            changes.append(torch.einsum("jl,lsm->jsm", loadings, (ends[0] - ends[1]) / (2 * STEP)))
            entries = [*entries, entry]
        slopes = x.new_zeros(self.n, len(vector))
        if entries:
            slopes.index_copy_(1, torch.tensor(entries, device=x.device), self._by_row(mine, torch.cat(changes, dim=2)))
        return slopes

    def _by_site(self, process: Process, x: Tensor) -> Tensor:
        """Rows added up in a table of species by sites."""
        species = process.term.species.size + 1
        table = x.new_zeros(species * self.n_sites, x.shape[1])
        return table.index_add(0, process.species * self.n_sites + self.site, x).unflatten(0, (species, self.n_sites))

    def _by_row(self, process: Process, table: Tensor) -> Tensor:
        return table.flatten(0, 1).index_select(0, process.species * self.n_sites + self.site)

    def _by_kronecker(self, other: "Sites", pairs: list[tuple[Process, Process]]) -> Tensor:
        among_groups, among_sites = [], []
        for mine, theirs in pairs:
            loadings = mine.term.loadings().T
            left, right = loadings.index_select(1, mine.groups), loadings.index_select(1, theirs.groups)
            among_groups.append((left[:, :, None] * right[:, None]).flatten(1))
            among_sites.append(mine.term.kernel.components(mine.inputs, theirs.inputs).flatten(1))
        whole = torch.cat(among_groups).T @ torch.cat(among_sites)
        area = self.n_sites * other.n_sites
        rows = self.group * (other.n_groups * area) + self.site * other.n_sites
        cells = rows[:, None] + (other.group * area + other.site)
        return whole.reshape(-1).index_select(0, cells.reshape(-1)).reshape(self.n, other.n)


def _loading_slope(term: GaussianProcess, vector: ParameterVector, entry: int, loadings: Tensor) -> Tensor:
    """The derivative of the loadings in one entry of θ."""
    with vector.nudged(entry, STEP**2):
        return (term.loadings() - loadings) / STEP**2


def _shifted(term: GaussianProcess, raw: Tensor, place: int, by: float, mine: Process, theirs: Process) -> Tensor:
    """The components, with one column of a raw parameter moved."""
    kept = raw.detach().clone()
    moved = kept.reshape(term.species.rank, -1).clone()
    moved[:, place] += by
    raw.copy_(moved.reshape(raw.shape))
    try:
        return term.kernel.components(mine.inputs, theirs.inputs)
    finally:
        raw.copy_(kept)
