"""Interaction matrices whose structure the user gives: a food web, or a module of their own."""

import re
from collections.abc import Sequence
from typing import final

import numpy as np
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.nn.constraints import Closed, Real
from spatiotorch.nn.interactions.base import Bounds, Interactions
from spatiotorch.nn.interactions.forms import Form, Values, checked_bounds, inside_bounds, interaction_matrix
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.paths.notation import find_variable, split_arrow


def interactions_of(
    species: Sequence[str],
    rank: int | None = None,
    form: Form | torch.nn.Module = "real",
    bounds: Bounds | None = None,
    links: Sequence[str] | None = None,
) -> Interactions:
    """The module for B that the arguments of `Dynamics` ask for."""
    if links is not None:
        if rank is not None or form != "real":
            raise InputError("`links` say which entries of B are estimated, so it has no `rank` or `form`. Give one.")
        return FoodWeb(species, links, checked_bounds(bounds))
    if not isinstance(form, torch.nn.Module):
        return interaction_matrix(species, rank, form, bounds)
    if rank is not None or bounds is not None:
        raise InputError("A module as `form` gives B as it is. Remove `rank` and `bounds`.")
    if not isinstance(form, Interactions):
        return UserMatrix(species, form)
    if form.species != list(species):
        raise InputError(f"The interaction matrix is of {form.species}, but the species are {list(species)}, in order.")
    return form


@final
class FoodWeb(Interactions):
    """Each species regulates itself, "A -> B" is an effect of A on the growth of B, and all other entries are zero."""

    form = "links"
    places: Tensor

    def __init__(self, species: Sequence[str], links: Sequence[str], bounds: Bounds) -> None:
        super().__init__(species, len(species))
        pairs = []
        for text in re.split(r"\s*\n\s*", links.strip()) if isinstance(links, str) else links:
            where = f"In the link {text!r}"
            *ends, both_ways = split_arrow(str(text), where)
            source, target = (self.species.index(find_variable(end, self.species, where)) for end in ends)
            pairs += [(target, source), (source, target)][: 1 + both_ways] * (source != target)
        self._pairs = list(dict.fromkeys(pairs))
        labels = [f"{self.species[source]} -> {self.species[target]}" for target, source in self._pairs]
        self.regulation = Parameter([sum(bounds) / 2] * self.size, Closed(*bounds), labels=[self.species])
        self.link = Parameter([0.0] * len(labels), Real(0.25), labels=[labels])
        self._places = [*range(0, self.size**2, self.size + 1), *(i * self.size + j for i, j in self._pairs)]
        self.register_buffer("places", torch.tensor(self._places), persistent=False)

    def forward(self) -> Tensor:
        values = torch.cat([self.regulation.value, self.link.value])
        return values.new_zeros(self.size**2).index_add(0, self.places, values).view(self.size, self.size)

    @property
    def nonzero(self) -> np.ndarray:
        return np.isin(np.arange(self.size**2), self._places).reshape(self.size, self.size)

    def entry(self, position: int) -> tuple[Parameter, int] | None:
        if position not in self._places:
            return None
        at = self._places.index(position)
        return (self.regulation, at) if at < self.size else (self.link, at - self.size)

    def nearest(self, matrix: np.ndarray, margin: float) -> Values:
        own = inside_bounds(matrix.diagonal(), self.regulation, margin)
        return [(self.regulation, own), (self.link, matrix.ravel()[self._places[self.size :]])]


@final
class UserMatrix(Interactions):
    """B from a module whose `forward()` gives it. Its parameters start where the user left them."""

    form = "module"

    def __init__(self, species: Sequence[str], module: torch.nn.Module) -> None:
        super().__init__(species, len(species))
        self.module = module.double()
        given = module()
        if not isinstance(given, Tensor) or given.shape != (self.size, self.size):
            found = f"shape {list(given.shape)}" if isinstance(given, Tensor) else f"a {type(given).__name__}"
            raise InputError(f"For the species {self.species}, `form` must give a square tensor, but gives {found}.")

    def forward(self) -> Tensor:
        return self.module()

    def nearest(self, matrix: np.ndarray, margin: float) -> Values:
        return []

    def assign(self, matrix: object, *, fixed: bool = False) -> None:
        raise InputError("B comes from your own module. Start or fix that module's parameters instead.")
