"""A model's estimated numbers as one raw vector θ. Fixed entries are left out."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.laplace.host_parameters import HostParameters
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.naming import Named, Names, entry_names
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.staging import Request, stage


class ParameterVector:
    """
    Attributes:
        tensors: the torch parameters with any free entry.
        entries: for each entry of θ, its owner, its tensor and its position there.
        names, step_limits: for each entry of θ.
    """

    def __init__(self, model: LatentModel) -> None:
        self._model = model
        self.tensors: list[torch.nn.Parameter] = []
        self.entries: list[tuple[Named, torch.nn.Parameter, int]] = []
        self.names: list[str] = []
        self.step_limits: list[float] = []
        self._host: HostParameters | None = None
        self._requests: dict[Request, None] = {}
        self._owners: list[Parameter | None] = []
        free: list[bool] = []
        for named in Names(model).parameters:
            owner = named.item if isinstance(named.item, Parameter) else None
            tensor = named.item if owner is None else owner.raw
            assert isinstance(tensor, torch.nn.Parameter)
            if tensor.dtype != torch.float64:
                raise InputError(f"'{named.name}' is {tensor.dtype}. Call .double() on its module: fits need float64.")
            mask = [True] * tensor.numel() if owner is None else owner.free.reshape(-1).tolist()
            if not (tensor.requires_grad and any(mask)):
                continue
            self.tensors.append(tensor)
            self._owners.append(owner)
            free += mask
            labels = entry_names(named.name, tensor.shape, None if owner is None else owner.labels)
            for position in (position for position, is_free in enumerate(mask) if is_free):
                self.entries.append((named, tensor, position))
                self.names.append(labels[position])
                self.step_limits.append(1.0 if owner is None else owner.constraint.step_limit)
        self._free = torch.tensor([i for i, is_free in enumerate(free) if is_free], dtype=torch.int64)

    def __len__(self) -> int:
        return len(self.entries)

    def entries_of(self, module: torch.nn.Module) -> list[int]:
        """The entries of θ that belong to the module or to those inside it."""
        owned = {id(tensor) for tensor in module.parameters()}
        return [i for i, (_, tensor, _) in enumerate(self.entries) if id(tensor) in owned]

    @contextmanager
    def on_host(self) -> Iterator[None]:
        """A stretch in which only this vector changes the parameters, so that the host can transform them."""
        if self._host is not None or not self.tensors or self._model.device.type == "cpu":
            yield
            return
        self._host = host = HostParameters(self._model, self.tensors, self._requests)
        token = stage.set(host.stage)
        try:
            yield
        finally:
            stage.reset(token)
            self._host = None

    def get(self) -> Tensor:
        """θ, on the host: it is short, and the optimiser branches on it."""
        if self._host is not None:
            return self._host.raw.index_select(0, self._free)
        return self.flatten([tensor.detach() for tensor in self.tensors])

    def set(self, values: Tensor) -> None:
        if not self.tensors:
            return
        if self._host is not None:
            self._host.set(self._host.raw.index_copy(0, self._free, values))
            return
        if (others := stage.get()) is not None:
            others.clear()
        with torch.no_grad():
            whole = torch.cat([tensor.reshape(-1) for tensor in self.tensors]).cpu().index_copy(0, self._free, values)
            parts = whole.to(self._model.device).split([tensor.numel() for tensor in self.tensors])
            for tensor, part in zip(self.tensors, parts, strict=True):
                # Through `data`, so that a graph stays valid while other values are set and its own are put back.
                tensor.data.copy_(part.reshape(tensor.shape))

    def flatten(self, parts: list[Tensor | None] | list[Tensor] | tuple[Tensor | None, ...]) -> Tensor:
        """One value for each entry of θ from one tensor, or None for zeros, for each of `tensors`."""
        filled = [torch.zeros_like(t) if part is None else part for t, part in zip(self.tensors, parts, strict=True)]
        whole = torch.cat([part.reshape(-1) for part in filled]) if filled else torch.zeros(0, dtype=torch.float64)
        return whole.cpu().index_select(0, self._free)

    def gradient(self, value: Tensor, *, retain_graph: bool | None = None) -> Tensor:
        if not (value.requires_grad and any(tensor.requires_grad for tensor in self.tensors)):
            return torch.zeros(len(self), dtype=torch.float64)
        wanted = [tensor for tensor in self.tensors if tensor.requires_grad]
        parts = iter(torch.autograd.grad(value, wanted, allow_unused=True, retain_graph=retain_graph))
        return self.flatten([next(parts) if tensor.requires_grad else None for tensor in self.tensors])

    @contextmanager
    def differentiating(self, entries: np.ndarray) -> Iterator[None]:
        """For a while, `gradient` is right only in these entries, and is the quicker for it."""
        wanted = {id(tensor) for _, tensor, _ in compress(self.entries, entries)}
        try:
            for tensor in self.tensors:
                tensor.requires_grad_(id(tensor) in wanted)
            yield
        finally:
            for tensor in self.tensors:
                tensor.requires_grad_()

    def past_folds(self) -> Tensor:
        """Each entry's signed distance from a bound that it can reach; infinite where there is none."""
        pairs = zip(self.tensors, self._owners, strict=True)
        if (host := self._host) is not None:
            return self.flatten(
                [torch.full(t.shape, math.inf).double() if p is None else host.past_fold(p) for t, p in pairs]
            )
        return self.flatten(
            [torch.full_like(t, math.inf) if p is None else p.constraint.past_fold(t.detach()) for t, p in pairs]
        )

    @contextmanager
    def restored(self) -> Iterator[Tensor]:
        """Gives θ, and sets it back afterwards whatever happens."""
        values = self.get()
        try:
            yield values
        finally:
            self.set(values)

    @contextmanager
    def nudged(self, entry: int, by: float) -> Iterator[None]:
        """One entry moved for a while."""
        if self._host is not None:
            with self.restored() as values:
                self.set(values + by * (torch.arange(len(self)) == entry).double())
                yield
            return
        _, tensor, position = self.entries[entry]
        kept = tensor.detach().clone()
        moved = kept.reshape(-1).clone()
        moved[position] += by
        with torch.no_grad():
            tensor.copy_(moved.reshape(tensor.shape))
        try:
            yield
        finally:
            with torch.no_grad():
                tensor.copy_(kept)
