"""Parameters' values, and small functions of them, that were computed on the host and so launch nothing on a device."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, final

import torch
from torch import Tensor

Transform = Callable[..., tuple[Tensor, ...]]
Request = tuple[Transform, tuple[Any, ...]]


@final
class Staged:
    """`derivatives` are the value and its first two derivatives in the raw numbers, entry by entry."""

    def __init__(self, raw: Tensor, derivatives: Sequence[Tensor]) -> None:
        self._raw, self._version, self._derivatives = raw, raw._version, derivatives
        self._differentiable: Tensor | None = None

    def value(self, raw: Tensor) -> Tensor | None:
        """None if the raw numbers were changed or replaced since."""
        if raw is not self._raw or raw._version != self._version:
            return None
        if not (torch.is_grad_enabled() and raw.requires_grad):
            return self._derivatives[0]
        if self._differentiable is None:
            self._differentiable = _Known.apply(raw, self._derivatives)
        return self._differentiable


@dataclass
class Stage:
    """What the host has uploaded for the present θ.

    Attributes:
        requests: each transform that was ever asked for, with its parameters. The next upload has them all.
        values: by `Parameter`.
        transforms: by request, the results and their Jacobian in the parameters' values, with a last column of zeros.
    """

    requests: dict[Request, None]
    values: dict[Any, Staged] = field(default_factory=dict)
    transforms: dict[Request, tuple[Sequence[Tensor], Tensor]] = field(default_factory=dict)

    def clear(self) -> None:
        self.values.clear()
        self.transforms.clear()


stage: ContextVar[Stage | None] = ContextVar("stage", default=None)


def staged_value(parameter: Any) -> Tensor | None:
    known = None if (present := stage.get()) is None else present.values.get(parameter)
    return None if known is None else known.value(parameter.raw)


def transformed(function: Transform, *parameters: Any) -> tuple[Tensor, ...]:
    """`function` of the parameters' values. It must read nothing else, and give a few numbers."""
    values = [parameter.value for parameter in parameters]
    if (present := stage.get()) is not None:
        present.requests[function, parameters] = None
        known = present.transforms.get((function, parameters))
        if known is not None and all(staged_value(p) is value for p, value in zip(parameters, values, strict=True)):
            return _Transformed.apply(function, *known, *values)
    return function(*values)


class _Transformed(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, function: Transform, results: Sequence[Tensor], jacobian: Tensor, *values: Tensor) -> Any:
        context.function, context.jacobian, context.values = function, jacobian, values
        context.shapes = [result.shape for result in results]
        context.set_materialize_grads(False)
        return tuple(result.detach() for result in results)

    @staticmethod
    def backward(context: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        values, used = context.values, [i for i, gradient in enumerate(gradients) if gradient is not None]
        given = [gradient for gradient in gradients if gradient is not None]
        if torch.is_grad_enabled():
            # A second derivative is wanted, so the function runs on the device after all.
            own = [value.view_as(value) if value.requires_grad else value.detach().requires_grad_() for value in values]
            results = context.function(*own)
            slopes = torch.autograd.grad([results[i] for i in used], own, given, create_graph=True, allow_unused=True)
            return None, None, None, *slopes
        sizes = [shape.numel() for shape in context.shapes]
        zeros = context.jacobian[:, -1].split(sizes)
        flat = torch.cat([zero if own is None else own.reshape(-1) for own, zero in zip(gradients, zeros, strict=True)])
        parts = (flat @ context.jacobian[:, :-1]).split([value.numel() for value in values])
        return None, None, None, *(part.view(value.shape) for part, value in zip(parts, values, strict=True))


class _Known(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, raw: Tensor, derivatives: Sequence[Tensor]) -> Tensor:
        context.raw, context.further = raw, derivatives[1:]
        return derivatives[0].detach()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        if not context.further:
            raise NotImplementedError("During a fit on a device, a parameter's value has two derivatives.")
        slope = _Known.apply(context.raw, context.further) if torch.is_grad_enabled() else context.further[0]
        return gradient * slope, None
