"""A parameter on its natural scale: a raw tensor, a constraint, and optionally a prior."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.flags import require_flags
from spatiotorch.nn.arguments import RemembersArguments
from spatiotorch.nn.constraints import Constraint, Real
from spatiotorch.nn.display import argument_text, few
from spatiotorch.nn.staging import staged_value
from spatiotorch.nn.torch_priors import Priors, TorchPrior, as_prior

Labels = Sequence[Sequence[str]]
LogDensity = Callable[[Tensor], Tensor]
Prior = LogDensity | torch.distributions.Distribution


def entry_labels(shape: Sequence[int], labels: Labels | None) -> list[str]:
    """One label per entry in row-major order, such as "cod, hake", from one list of labels per dimension."""
    axes = labels if labels is not None else [[str(i) for i in range(n)] for n in shape]
    return [", ".join(entry) for entry in itertools.product(*axes)]


@dataclass(frozen=True)
class Derived:
    """A function of a module's parameters to report beside them. `bounds` keeps its interval within its limits."""

    value: Tensor
    labels: Labels | None = None
    bounds: Constraint | None = None


class Module(torch.nn.Module, RemembersArguments):
    """A `torch.nn.Module` that may report derived values, carry a joint prior and check its own estimates."""

    _frozen = False

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        """As in torch. Before a model is set up, it also holds for the parameters that the set-up will make."""
        for module in self.modules():
            if isinstance(module, Module):
                module._frozen = not requires_grad
        return super().requires_grad_(requires_grad)

    def extra_repr(self) -> str:
        return argument_text(self)

    def derived(self) -> dict[str, Derived]:
        """Differentiable values to list in the table of parameters, by name."""
        return {}

    def log_prior(self) -> Tensor | None:
        """A log prior, with its Jacobian, over several of this module's parameters at once."""
        return None

    def setters(self) -> dict[str, Callable[[Any, bool], None]]:
        """Derived values that can be started or fixed by name. Each function takes the value and whether to fix it."""
        return {}

    def concerns(self) -> list[str]:
        """What is wrong with the current estimates, in plain words and with the remedy. Any entry fails the fit."""
        return []


class Parameter(torch.nn.Module):
    """A tensor of estimates. Call it, or read `value`, for the natural scale.

    Args:
        value: the starting value, which also gives the shape.
        constraint: where the value may lie; anywhere by default.
        labels: for each dimension, a name for each position.
        prior: a log density on the natural scale, entry by entry, or a `torch.distributions` object.
        reported: False for working numbers whose meaning the owner gives in `Module.derived`.
    """

    free: Tensor
    chosen: Tensor

    def __init__(
        self,
        value: float | Sequence[float] | Tensor,
        constraint: Constraint | None = None,
        *,
        labels: Labels | None = None,
        prior: Prior | None = None,
        reported: bool = True,
    ) -> None:
        require_flags(reported=reported)
        super().__init__()
        start = torch.as_tensor(value, dtype=torch.float64)
        self.constraint = Real() if constraint is None else constraint
        self.labels, self.reported = labels, reported
        self.priors = Priors({} if prior is None else {None: as_prior(prior)})
        self.raw = torch.nn.Parameter(torch.zeros_like(start))
        self.register_buffer("free", torch.ones_like(start, dtype=torch.bool))
        self.register_buffer("chosen", torch.zeros_like(start, dtype=torch.bool))
        self._partly_fixed = False
        self.register_load_state_dict_post_hook(_note_fixed_entries)
        self.suggest(start)

    def forward(self) -> Tensor:
        return self.value

    @property
    def value(self) -> Tensor:
        if (value := staged_value(self)) is not None:
            return value
        raw = torch.where(self.free, self.raw, self.raw.detach()) if self._partly_fixed else self.raw
        return self.constraint.forward(raw)

    def suggest(self, value: float | Tensor) -> None:
        """Offer a start taken from the data. Entries that were started or fixed by the user keep their values."""
        offered, kept = self._like(value), self.value.detach()
        # The data know nothing of bounds that the user has set.
        offered = torch.where((offered < self.constraint.lower) | (offered > self.constraint.upper), kept, offered)
        self._assign(torch.where(self.chosen, kept, offered), torch.where(self.free, offered, kept))

    def start(self, value: float | Sequence[float] | Tensor, entry: int | None = None) -> None:
        """Set the value, or one entry of it counted in row-major order."""
        self._assign(torch.where(self._mask(entry), self._like(value), self.value.detach()), None)
        self.chosen |= self._mask(entry)

    def fix(self, value: float | Sequence[float] | Tensor, entry: int | None = None) -> None:
        """Set the value, or one entry of it, and do not estimate it."""
        mask, given = self._mask(entry), self._like(value)
        self._assign(torch.where(mask, given, self.value.detach()), torch.where(mask, given, 0.0))
        self.chosen |= mask
        self.free &= ~mask
        self._partly_fixed = True

    def log_prior(self) -> Tensor | None:
        """The log prior of the free entries, as a density on the constraint's link scale."""
        if not self.priors:
            return None
        value = self.value
        total = value.new_zeros(())
        own = [entry for entry in self.priors if entry is not None]
        for entry, given in self.priors.items():
            density, mask = as_prior(given), self._mask(entry) & self.free
            if isinstance(density, TorchPrior) and density.joint:
                if own:
                    raise InputError(f"The prior {density!r} is for all entries at once. Give no entry its own.")
                total = total + density(value) + self.constraint.log_jacobian(value)[mask].sum()
                continue
            if entry is None:
                mask.view(-1)[own] = False
            total = total + (density(value) + self.constraint.log_jacobian(value))[mask].sum()
        return total

    def __repr__(self) -> str:
        return f"Parameter({self._in_words()})"

    def _in_words(self) -> str:
        """The values on the natural scale, with what is fixed and any priors."""
        values, free = self.value.detach().reshape(-1).tolist(), self.free.reshape(-1).tolist()
        texts = [f"{x:.4g}{'' if is_free else ' (fixed)'}" for x, is_free in zip(values, free, strict=True)]
        labels = entry_labels(self.raw.shape, self.labels)
        if self.raw.dim() and self.labels is not None:
            texts = [f"{label}: {text}" for label, text in zip(labels, texts, strict=False)]
        words = [few(texts, len(texts)) or "no entries", *([] if self.raw.requires_grad else ["frozen"])]
        words += [f"prior{'' if at is None else f' of {labels[at]}'} {prior!r}" for at, prior in self.priors.items()]
        return "; ".join(words)

    def _like(self, value: float | Sequence[float] | Tensor) -> Tensor:
        given = torch.as_tensor(value, dtype=torch.float64).detach().to(self.raw.device)
        if given.numel() != 1 and given.shape != self.raw.shape:
            raise InputError(f"Expected one number or shape {list(self.raw.shape)}, but got shape {list(given.shape)}.")
        return given if given.shape == self.raw.shape else given.reshape(()).expand_as(self.raw)

    def _mask(self, entry: int | None) -> Tensor:
        if entry is None:
            return torch.ones_like(self.free)
        return (torch.arange(self.free.numel(), device=self.free.device) == entry).reshape(self.free.shape)

    def _assign(self, value: Tensor, typical: Tensor | None) -> None:
        lower, upper = self.constraint.lower, self.constraint.upper
        inside = bool(((value >= lower) & (value <= upper)).all())
        if inside and typical is not None:
            self.constraint.adapt(typical)
        raw = self.constraint.inverse(value)
        if not (inside and raw.isfinite().all()):
            raise InputError(f"The value {value.tolist()} must be finite and between {lower:g} and {upper:g}.")
        with torch.no_grad():
            self.raw.copy_(raw)


@torch.no_grad()
def reconstrain(parameter: Parameter, constraint: Constraint) -> None:
    """Give a parameter another constraint, and keep its value."""
    value, parameter.constraint = parameter.value, constraint
    constraint.adapt(value)
    parameter.raw.copy_(constraint.inverse(value))


def _note_fixed_entries(parameter: Parameter, _: object) -> None:
    parameter._partly_fixed = not bool(parameter.free.all())
