"""Movement among places: diffusion, and taxis towards preferred habitat (Thorson 2022; Thorson 2025).

The latent values are densities x at places of area c. With a preference h, the rate from place j to its neighbour i is

    G[i, j] = diffusion_rate · w[i, j] / c[i] · exp((h[i] - h[j]) / 2),

and G[j, j] takes from j what the others gain. So cᵀ G = 0: movement conserves the total Σ c x, and by itself settles
at a density in proportion to exp(h). On a grid w is 1. On a graph it is the weight of the edge, and c is 1. On a mesh c
is the lumped mass and -w the stiffness; an edge that faces angles of over 180° in all has no movement along it.
"""

from collections.abc import Sequence
from typing import final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.formulas.expression import Expression
from spatiotorch.linalg.structure import Arrays
from spatiotorch.nn.at_places import Slopes, at_places, optional_table
from spatiotorch.nn.constraints import Real, Scale
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.paths.axes import Places
from spatiotorch.nn.paths.operators import Elementary, elements_of
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.sharing import once_per_evaluation

STARTING_OUTFLOW = 0.5  # the rate at which a typical place is left, in each step


@final
class Movement(Elementary):
    """The matrix of the rates of movement along a grid, a graph or a mesh, which needs no `Coefficient`.

    `Movement(...) + Coefficient("survival") * Lag("year")` moves what survives by an implicit step, which is stable at
    any rate. `(Identity() + Movement(...)) * Lag("year")` is an explicit step, for slow movement only.

    Args:
        axis: the name of the axis; "space" for a mesh.
        preference: a formula of the habitat, such as "poly(depth, 2)"; or a torch module that maps the `inputs`, of
            shape (places, inputs), to a number for each place. Without one, movement is diffusion.
        habitat: a table of covariates, of which each place takes the nearest row. By default the observations.
        inputs: the columns or expressions that a module takes.

    Attributes:
        diffusion_rate: in squared units of the coordinates for each step. The mean squared displacement is 4 times it.
        preference: after `setup`, the coefficients of a formula; or the module.
    """

    preference: torch.nn.Module | None

    def __init__(
        self,
        axis: str = "space",
        preference: str | torch.nn.Module | None = None,
        *,
        habitat: pd.DataFrame | None = None,
        inputs: str | Sequence[str] = (),
    ) -> None:
        super().__init__(axis)
        self._inputs = [Expression(text) for text in ([inputs] if isinstance(inputs, str) else inputs)]
        self.preference = preference if isinstance(preference, torch.nn.Module) else None
        if (self.preference is not None) != bool(self._inputs):
            raise InputError("A module as `preference` needs `inputs`, such as ['depth'], and a formula takes none.")
        if preference is None and habitat is not None:
            raise InputError("`habitat` needs a `preference`, such as 'depth'.")
        is_formula = preference is not None and self.preference is None
        self._slopes = Slopes(preference, "preference") if is_formula else None  # type: ignore[arg-type]
        self._habitat, self._is_set_up = optional_table(habitat, "habitat"), False
        self.diffusion_rate = Parameter(1.0, Scale())

    def preferences(self) -> Tensor:
        """h at each place, less its mean. The density at which movement settles is in proportion to exp(h)."""
        (design,) = self._design.on(self.diffusion_rate.raw.device)
        if self.preference is None:
            return design.sum(1)
        given = self.preference(design) if self._slopes is None else design @ self.preference()
        if given.numel() != len(design):
            raise InputError(f"The preference must give one number for each place, not shape {list(given.shape)}.")
        return given.reshape(-1) - given.mean()

    def _setup(self, along: Precision, table: pd.DataFrame) -> None:
        if self._is_set_up:
            return
        self._is_set_up = True
        self._habitat = table if self._habitat is None and (self._inputs or self._slopes) else self._habitat
        for reader in [*self._inputs, *filter(None, [self._slopes])]:
            reader.learn(self._habitat)  # type: ignore[attr-defined]
        edges, areas = self._edges(along)
        outflow = edges.sum(axis=0) / areas
        self.diffusion_rate.suggest(STARTING_OUTFLOW / np.median(outflow[outflow > 0]))
        if self._slopes is not None:
            spread = self._covariates(along).std(axis=0)
            if (is_flat := spread <= 1e-12 * np.abs(self._covariates(along)).max(axis=0)).any():
                name = self._slopes.names[is_flat.argmax()]
                raise InputError(f"'{name}' is the same at every place, so nothing can move towards it. Remove it.")
            unit = torch.tensor(1 / spread)
            self.preference = Parameter(0 * unit, Real(unit), labels=[self._slopes.names])

    def _entries(self, along: Precision) -> sp.coo_array:
        edges, areas = self._edges(along)
        targets, sources, every = edges.row.astype(np.int64), edges.col.astype(np.int64), np.arange(along.size)
        self._constants = Arrays(targets, sources, edges.data / areas[targets], edges.data / areas[sources])
        self._design = Arrays(self._covariates(along))
        places = np.append(targets, every), np.append(sources, every)
        return sp.coo_array((np.ones(len(places[0])), places), shape=edges.shape)

    @once_per_evaluation
    def _values(self) -> Tensor:
        preference = self.preferences()
        targets, sources, arriving, leaving = self._constants.on(preference.device)
        rates = torch.exp((preference.index_select(0, targets) - preference.index_select(0, sources)) / 2)
        losses = torch.zeros_like(preference).index_add(0, sources, leaving * rates)
        return self.diffusion_rate.value * torch.cat([arriving * rates, -losses])

    def _edges(self, along: Precision) -> tuple[sp.coo_array, np.ndarray]:
        if (elements := elements_of(along)) is not None:
            return sp.coo_array((-elements.stiffness).maximum(0)), elements.mass
        if not isinstance(along, Places) or not along.graph.adjacency.nnz:
            raise self._unsuited("a grid, a graph with edges or a mesh")
        return sp.coo_array(along.graph.adjacency), np.full(along.size, along.graph.cell_area)

    def _covariates(self, along: Precision) -> np.ndarray:
        if (table := self._habitat) is None:
            return np.zeros((along.size, 0))
        values = np.column_stack([each(table) for each in self._inputs]) if self._inputs else self._slopes(table)  # type: ignore[misc]
        return at_places(along, table, values)
