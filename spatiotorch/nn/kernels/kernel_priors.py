"""The priors that a GPyTorch kernel was given, as priors of the parameters that stand in for its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, final

import torch
from torch import Tensor

from spatiotorch.nn.parameter import LogDensity, Module
from spatiotorch.nn.torch_priors import as_prior


@dataclass(frozen=True)
class KernelPrior:
    """
    Attributes:
        path, closure: the module within the kernel, and the function of it that has the prior.
        uses: the raw parameters that this function depends on.
        of: the one whose natural value it is, or "" if it is anything else.
    """

    density: LogDensity
    path: str
    closure: Callable[[Any], Tensor]
    uses: frozenset[str]
    of: str


def take_priors(kernel: Any) -> list[KernelPrior]:
    """Remove the priors from a kernel, and describe them."""
    raws = dict(kernel.named_parameters())
    learning = {name: raw.requires_grad for name, raw in raws.items()}
    found = []
    for path, module in list(kernel.named_modules()):
        for name, (prior, closure, _) in dict(getattr(module, "_priors", {})).items():
            with torch.enable_grad():
                value = closure(module.requires_grad_())
                slopes = torch.autograd.grad(value.sum(), list(raws.values()), allow_unused=True)
            uses = frozenset(name for name, slope in zip(raws, slopes, strict=True) if slope is not None)
            of = next(iter(uses)) if len(uses) == 1 and _is_value_of(kernel, min(uses), module, closure) else ""
            found.append(KernelPrior(as_prior(prior), path, closure, uses, of))
            del module._priors[name]
            delattr(module, name)
    for name, raw in raws.items():
        raw.requires_grad_(learning[name])
    return found


@torch.no_grad()
def _is_value_of(kernel: Any, name: str, module: Any, closure: Callable[[Any], Tensor]) -> bool:
    """Tried at two points, since a function such as a square leaves 1 as it is."""
    path, _, leaf = name.rpartition(".")
    raw, bounds = kernel.get_parameter(name), getattr(kernel.get_submodule(path), "_constraints", {})
    bound, kept, agreements = bounds.get(f"{leaf}_constraint"), raw.clone(), []
    for point in (kept + 1, kept):
        raw.copy_(point)
        agreements.append(torch.equal(closure(module), raw if bound is None else bound.transform(raw)))
    return all(agreements)


@final
@dataclass(frozen=True)
class EntryPrior:
    """A prior that takes the values in the kernel's own shape, with a leading axis of components."""

    density: LogDensity
    shape: torch.Size

    def __call__(self, value: Tensor) -> Tensor:
        each = torch.stack([self.density(component) for component in value.reshape(self.shape)])
        # A joint density of a component's entries is shared out among them.
        each = each.reshape(len(each), -1)
        return (each.expand(-1, self.shape[1:].numel()) * each.numel() / value.numel()).reshape(value.shape)


@final
class JointPriors(Module):
    """Priors of functions of a kernel's parameters or layers. As in GPyTorch, they have no Jacobian."""

    def __init__(self, owner: Any, priors: Sequence[KernelPrior]) -> None:
        super().__init__()
        # In a tuple the owner is no submodule.
        self._owner, self._priors = (owner,), list(priors)

    def log_prior(self) -> Tensor:
        (owner,) = self._owner
        values = {f"kernel.{name}": value for name, value in owner.base_values().items()}
        return torch.func.functional_call(_LogPrior(owner.base, self._priors), values)


class _LogPrior(torch.nn.Module):
    def __init__(self, kernel: torch.nn.Module, priors: Sequence[KernelPrior]) -> None:
        super().__init__()
        self.kernel, self.priors = kernel, priors

    def forward(self) -> Tensor:
        parts = [prior.density(prior.closure(self.kernel.get_submodule(prior.path))).sum() for prior in self.priors]
        return torch.stack(parts).sum()
