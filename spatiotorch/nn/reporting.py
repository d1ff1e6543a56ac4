"""Everything that a model reports on the natural scale, as one vector with a name for each entry."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from spatiotorch.nn.constraints import Constraint
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.naming import Named, Names, entry_names
from spatiotorch.nn.parameter import Derived, Module, Parameter


@dataclass(frozen=True)
class Entry:
    """One reported number. `source` is the raw tensor and position that it comes from, unless it is derived."""

    name: str
    bounds: Constraint | None
    source: tuple[torch.nn.Parameter, int] | None


class Report:
    """The parameters and derived values of a model. `latent` holds the latent values of each term that has some."""

    def __init__(self, model: LatentModel) -> None:
        self._model, self._names = model, Names(model)

    def values(self, latent: Mapping[str, Tensor]) -> Tensor:
        parts = [item.value.reshape(-1) for _, item, _ in self._items(latent)]
        return torch.cat(parts) if parts else torch.zeros(0, dtype=torch.float64, device=self._model.device)

    def entries(self, latent: Mapping[str, Tensor]) -> list[Entry]:
        return [
            Entry(entry, item.bounds, None if raw is None else (raw, position))
            for name, item, raw in self._items(latent)
            for position, entry in enumerate(entry_names(name, item.value.shape, item.labels))
        ]

    def _items(self, latent: Mapping[str, Tensor]) -> Iterator[tuple[str, Derived, torch.nn.Parameter | None]]:
        for slot in self._model.slots:
            if slot.name in latent:
                for key, derived in slot.term.derived_from(latent[slot.name]).items():
                    yield f"{slot.name}.{key}", derived, None
        for named in self._names.parameters:
            yield from _own(named)
        for named in self._names.modules:
            assert isinstance(named.item, Module)
            for key, derived in named.item.derived().items():
                yield named.prefix + key, derived, None


def _own(named: Named) -> Iterator[tuple[str, Derived, torch.nn.Parameter]]:
    item = named.item
    if isinstance(item, torch.nn.Parameter):
        yield named.name, Derived(item), item
    elif isinstance(item, Parameter) and item.reported:
        yield named.name, Derived(item.value, item.labels, item.constraint), item.raw
