"""The prior covariance of the observed rows as a batch of independent blocks: shape (blocks, size, size).

If no term correlates the species, each species is a block, padded to the size of the largest. Otherwise there is one.
"""

import numpy as np
import torch
from torch import Tensor

from spatiotorch.laplace.dense.sites import Sites
from spatiotorch.linalg import require_memory

SCALABLE = (
    "Use the scalable path: `scalable: true` and a `mesh` in a config, or nn.BasisProcess and nn.CoregionalisedField "
    "in place of nn.GaussianProcess."
)


class Blocks:
    def __init__(self, sites: Sites) -> None:
        self.sites = sites
        counts = np.bincount(sites.host_group)
        terms = [process.term for process in sites.processes.values()]
        independent = len({term.sharing.column for term in terms}) == 1 and all(t.species.is_diagonal for t in terms)
        # Padding to one species that has most of the rows would cost more than a single block.
        self.by_species = independent and len(counts) * int(counts.max()) ** 2 < sites.n**2
        block = sites.host_group if self.by_species else np.zeros(sites.n, dtype=np.int64)
        counts = np.bincount(block)
        self.count, self.size = len(counts), int(counts.max())
        self._require_memory()

        order = np.argsort(block, kind="stable")
        starts = np.cumsum(counts) - counts
        places = np.empty(sites.n, dtype=np.int64)
        places[order] = block[order] * self.size + np.arange(sites.n) - starts[block[order]]
        self._places = torch.tensor(places, device=sites.device)
        if self.by_species:
            rows = np.repeat(order[starts], self.size)
            rows[places] = np.arange(sites.n)
            padded = sites.site.index_select(0, torch.tensor(rows, device=sites.device)).reshape(self.count, -1)
            self._own = {}
            for name, process in sites.processes.items():
                # The blocks in the order of the term's species, of which a table may lack some.
                species = process.groups.cpu().numpy()
                blocks = np.zeros(process.term.species.rank + 1, dtype=np.int64)
                blocks[species] = np.arange(self.count)
                index = torch.tensor(blocks[1:], device=sites.device)
                present = torch.tensor(np.isin(np.arange(1, len(blocks)), species), device=sites.device)
                self._own[name] = index, present, process.inputs[padded.index_select(0, index)]

    def covariance(self) -> Tensor:
        if not self.by_species:
            return self.sites.covariance(self.sites)[None]
        total = torch.zeros(self.count, self.size, self.size, dtype=torch.float64, device=self.sites.device)
        for name, (blocks, present, inputs) in self._own.items():
            kernel = self.sites.processes[name].term.kernel
            variance = kernel.species.variance.value * present
            total = total.index_add(0, blocks, kernel.components(inputs, inputs) * variance[:, None, None])
        return total

    def pad(self, x: Tensor) -> Tensor:
        """From (rows,) or (rows, m) to (blocks, size, m), with zeros as padding."""
        columns = x[:, None] if x.dim() == 1 else x
        if not self.by_species:
            return columns[None]
        padded = x.new_zeros(self.count * self.size, columns.shape[1]).index_copy(0, self._places, columns)
        return padded.unflatten(0, (self.count, self.size))

    def unpad(self, x: Tensor, like: Tensor) -> Tensor:
        """The inverse of `pad`, in the shape of `like`."""
        return (x.flatten(0, 1).index_select(0, self._places) if self.by_species else x[0]).reshape(like.shape)

    def times(self, matrices: Tensor, x: Tensor) -> Tensor:
        return self.unpad(matrices @ self.pad(x), x)

    def _require_memory(self) -> None:
        """The factors and gradient take about 14 matrices, and autograd keeps up to 7 for each component's kernel."""
        sites, entries = self.sites, self.count * self.size**2
        if self.by_species:
            kernels = 7 * len(sites.ranks) * entries
        elif sites.shares_sites_with(sites):
            kernels = (7 * sum(sites.ranks) + 2 * sites.n_groups**2) * sites.n_sites**2
        else:
            kernels = sum(sites.ranks) * (7 * sites.n_sites**2 + 3 * entries)
        what = f"An exact Gaussian process of {sites.n:,} rows"
        require_memory(8 * (14 * entries + kernels), what, SCALABLE, sites.device)
