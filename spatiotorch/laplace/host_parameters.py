"""The host's copy of the raw parameters of a model on a device: one download makes it, and one upload sets them all."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, final

import torch
from torch import Tensor

from spatiotorch.nn.constraints import Constraint
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.staging import Request, Stage, Staged

# A difference goes back to the point that it left, and nearby points are visited in rounds.
_UPLOADS_KEPT = 32


class _Upload(NamedTuple):
    raw: list[Tensor]
    derivatives: list[Tensor]
    transforms: dict[Request, list[Tensor]]  # the results, and then their Jacobian


@final
class HostParameters:
    """A user's own constraint may hold anything, so it is left to run on the device, from the raw numbers.

    Attributes:
        raw: the entries of `tensors`, one after another.
        stage: what `Parameter.value` and `transformed` give, once `set` has been called.
    """

    def __init__(self, model: torch.nn.Module, tensors: Sequence[Tensor], requests: dict[Request, None]) -> None:
        self._tensors, self.stage = tensors, Stage(requests)
        self._own = [m for m in model.modules() if isinstance(m, Parameter) and _is_ours(m.constraint)]
        wanted = [*tensors, *(t for p in self._own for t in (p.raw, p.free, *p.constraint.buffers()))]
        flat = torch.cat([tensor.detach().reshape(-1) for tensor in wanted]).cpu()
        parts = flat.split([tensor.numel() for tensor in wanted])
        # An estimated tensor is listed twice. Its first copy is the one that `set` changes.
        self._copies = {id(t): part.view(t.shape) for t, part in reversed(list(zip(wanted, parts, strict=True)))}
        self.raw = flat[: sum(tensor.numel() for tensor in tensors)]
        self._constraints = {id(p): self._on_host(p.constraint) for p in self._own}
        self._uploads: dict[bytes, _Upload] = {}
        self._results: dict[Request, tuple[Tensor, list[Tensor]]] = {}
        self._last: dict[int, tuple[Tensor, Tensor]] = {}

    def set(self, raw: Tensor) -> None:
        if self.stage.values and torch.equal(raw, self.raw):
            return
        self.raw.copy_(raw)
        key = raw.numpy().tobytes()
        upload = self._uploads[key] = self._uploads.pop(key) if key in self._uploads else self._uploaded()
        if len(self._uploads) > _UPLOADS_KEPT:
            del self._uploads[next(iter(self._uploads))]
        torch._foreach_copy_([tensor.data for tensor in self._tensors], upload.raw)
        self.stage.values = {p: Staged(p.raw, d.unbind()) for p, d in zip(self._own, upload.derivatives, strict=True)}
        self.stage.transforms = {request: (parts[:-1], parts[-1]) for request, parts in upload.transforms.items()}

    def _uploaded(self) -> _Upload:
        derivatives = {parameter: self._derivatives(parameter) for parameter in self._own}
        transforms = {
            request: self._transformed(request, [derivatives[parameter][0] for parameter in request[1]])
            for request in self.stage.requests
            if all(parameter in derivatives for parameter in request[1])
        }
        lists = [[self._copies[id(t)] for t in self._tensors], list(derivatives.values()), *transforms.values()]
        flat = [part.reshape(-1) for parts in lists for part in parts]
        uploaded = iter(torch.cat(flat).to(self._tensors[0].device).split(list(map(len, flat))))
        raw, own, *others = ([next(uploaded).view(part.shape) for part in parts] for parts in lists)
        return _Upload(raw, own, dict(zip(transforms, others, strict=True)))

    @torch.enable_grad()
    def _transformed(self, request: Request, values: list[Tensor]) -> list[Tensor]:
        point, last = torch.cat([value.reshape(-1) for value in values]), self._results.get(request)
        if last is None or not torch.equal(point, last[0]):
            parts = point.requires_grad_().split([value.numel() for value in values])
            results = request[0](*(part.view(value.shape) for part, value in zip(parts, values, strict=True)))
            flat = torch.cat([result.reshape(-1) for result in results])
            rows = torch.stack([torch.autograd.grad(entry, point, retain_graph=True)[0] for entry in flat])
            found = [part.detach() for part in (*results, torch.nn.functional.pad(rows, (0, 1)))]
            last = self._results[request] = point.detach(), found
        return last[1]

    def past_fold(self, parameter: Parameter) -> Tensor:
        if (constraint := self._constraints.get(id(parameter))) is None:
            return parameter.constraint.past_fold(parameter.raw.detach()).cpu()
        return constraint.past_fold(self._copies[id(parameter.raw)])

    def _on_host(self, constraint: Constraint) -> Constraint:
        twin = copy.copy(constraint)
        twin._buffers = {name: self._copies[id(buffer)] for name, buffer in constraint.named_buffers()}
        return twin

    @torch.enable_grad()
    def _derivatives(self, parameter: Parameter) -> Tensor:
        raw, last = self._copies[id(parameter.raw)], self._last.get(id(parameter))
        if last is None or not torch.equal(raw, last[0]):
            point, free = raw.clone().requires_grad_(), self._copies[id(parameter.free)]
            found = [self._constraints[id(parameter)].forward(point)]
            for _ in range(2):
                total = found[-1].sum() + 0 * point.sum()
                found.append(torch.autograd.grad(total, point, create_graph=True)[0].where(free > 0, 0.0))
            last = self._last[id(parameter)] = point.detach(), torch.stack(found).detach()
        return last[1]


def _is_ours(constraint: Constraint) -> bool:
    return type(constraint).__module__.startswith("spatiotorch.nn.")
