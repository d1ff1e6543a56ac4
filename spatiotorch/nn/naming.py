"""The names by which a model's parameters are reported, started, fixed and given priors.

A parameter is "term.attribute", such as "spatial.sd", and an entry of it is "term.attribute[label]"; a coefficient is
"term.label". The likelihood's parameters, and any that several terms share, drop the term: "dispersion", "range".
"""

import difflib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.nn.interactions.base import Interactions
from spatiotorch.nn.likelihoods.base import Likelihood
from spatiotorch.nn.likelihoods.by_group import ByGroup
from spatiotorch.nn.model import LatentModel, Slot
from spatiotorch.nn.parameter import Labels, Module, Parameter, Prior, entry_labels
from spatiotorch.nn.terms.fixed import Fixed

Value = float | Sequence[float] | Tensor


@dataclass
class Named:
    """A parameter or a module, the terms that use it, and the prefix of its names."""

    item: torch.nn.Module | torch.nn.Parameter
    path: str
    owners: list[Slot] = field(default_factory=list)
    prefix: str = ""
    name: str = ""

    @property
    def aliases(self) -> set[str]:
        return {self.name, *(f"{owner.name}.{self.path.rpartition('.')[2]}" for owner in self.owners)}


def entry_names(name: str, shape: Sequence[int], labels: Labels | None) -> list[str]:
    if not shape:
        return [name]
    entries = entry_labels(shape, labels)
    if name.rpartition(".")[2] == "coefficients":
        return [name.removesuffix("coefficients") + entry for entry in entries]
    return [f"{name}[{entry}]" for entry in entries]


class Names:
    """The named `parameters` (ours, and plain torch ones) and `modules` of a model that is set up."""

    def __init__(self, model: LatentModel) -> None:
        self._model = model
        found: dict[int, Named] = {}
        for slot in model.slots:
            for path, item in _walk(slot.term):
                named = found.setdefault(id(item), Named(item, path))
                named.owners.append(slot)
                named.prefix = _shared_prefix(named.owners)
        for prefix, likelihood in _likelihoods(model.likelihood):
            for path, item in _walk(likelihood):
                found.setdefault(id(item), Named(item, path, prefix=prefix))
        self.modules = [named for named in found.values() if isinstance(named.item, Module)]
        self.parameters = [named for named in found.values() if not isinstance(named.item, Module)]
        for named in self.parameters:
            leaf = named.path.rpartition(".")[2] if isinstance(named.item, Parameter) else named.path
            named.name = named.prefix + leaf
        uses = Counter(named.name for named in self.parameters)
        for named in self.parameters:
            if uses[named.name] > 1:
                named.name = f"{named.owners[0].name}.{named.path}" if named.owners else named.prefix + named.path

    def setter(self, name: str) -> Callable[[Any, bool], None]:
        """A function that starts or, if its second argument is True, fixes a parameter or a derived value."""
        derived = [
            setter
            for named in self.modules
            if isinstance(named.item, Module)
            for key, setter in named.item.setters().items()
            if f".{named.prefix}{key}".endswith(f".{name}")
        ]
        if len(derived) == 1:
            return derived[0]
        if (found := self.interaction(name)) is not None and found[1] is not None:
            if (entry := found[0].entry(found[1])) is None:
                raise InputError(f"'{name}' is no number of its own in this form of B. Set `interactions` whole.")
            return partial(_set, *entry)
        return partial(_set, *self.find(name))

    def interaction(self, name: str) -> tuple[Interactions, int | None] | None:
        """The interaction matrix that a name means and, if it means one entry, that entry's position."""
        found: list[tuple[Interactions, int | None]] = []
        for named in self.modules:
            if isinstance(matrix := named.item, Interactions):
                whole = f"{named.prefix}interactions"
                options = [whole, *entry_names(whole, [matrix.size] * 2, [matrix.species] * 2)]
                matches = [
                    f".{option}".replace(", ", ",").endswith(f".{name}".replace(", ", ",")) for option in options
                ]
                found += [(matrix, at - 1 if at else None) for at, is_match in enumerate(matches) if is_match]
        if len(found) > 1:
            raise InputError(f"'{name}' is in several terms. Put the term's name in front.")
        return found[0] if found else None

    def in_order(self, names: Sequence[str]) -> list[str]:
        """Whole parameters before single entries, which overrule them. Two names for one thing are an error."""
        seen: dict[tuple[Parameter, int | None], str] = {}
        for name in names:
            try:
                found = self.find(name)
            except InputError:
                continue  # a derived value, or an error that setting it will report
            if (other := seen.setdefault(found, name)) != name:
                raise InputError(f"'{other}' and '{name}' are one parameter in this model. Set it once.")
        entries = {name for (_, entry), name in seen.items() if entry is not None}
        return sorted(names, key=entries.__contains__)

    def find(self, name: str) -> tuple[Parameter, int | None]:
        """The parameter of that name and, if the name is one entry's, its position. A unique ending will do."""
        options: list[tuple[str, set[str], Parameter, int | None]] = []
        for named in self.parameters:
            if self._model.reml and any(isinstance(owner.term, Fixed) for owner in named.owners):
                continue
            if isinstance(parameter := named.item, Parameter) and (parameter.reported or parameter.raw.numel()):
                options.append((named.name, named.aliases, parameter, None))
                if parameter.raw.dim():
                    entries = entry_names(named.name, parameter.raw.shape, parameter.labels)
                    options += [(entry, {entry}, parameter, i) for i, entry in enumerate(entries)]
        matches = [option for option in options if name in option[1]] or [
            option for option in options if any(alias.endswith(f".{name}") for alias in option[1])
        ]
        if len(matches) == 1:
            return matches[0][2:]
        if matches:
            raise InputError(f"'{name}' could be {' or '.join(option[0] for option in matches)}. Give the whole name.")
        whole = [option[0] for option in options if option[3] is None]
        near = difflib.get_close_matches(name, [option[0] for option in options])
        raise InputError(
            f"The model has no parameter '{name}'. "
            + (f"Did you mean '{near[0]}'? " if near else "")
            + f"It has: {', '.join(whole)}."
            + (" Under REML the coefficients are integrated out and cannot be set." if self._model.reml else "")
        )


def set_parameters(
    model: LatentModel,
    start: Mapping[str, Value] | None = None,
    fixed: Mapping[str, Value] | None = None,
    priors: Mapping[str, Prior] | None = None,
) -> None:
    """Start or fix parameters, or give them priors, by name and on the natural scale."""
    names = Names(model)
    fixed, priors = fixed or {}, priors or {}
    start = {name: value for name, value in (start or {}).items() if name not in fixed}
    for values, fix in ((start, False), (fixed, True)):
        for name in names.in_order(list(values)):
            setter = names.setter(name)
            try:
                setter(values[name], fix)
            except InputError as error:
                raise InputError(f"Cannot set '{name}'. {error}") from None
    for name in names.in_order(list(priors)):
        parameter, entry = names.interaction(name) or names.find(name)
        try:
            if isinstance(parameter, Interactions) and entry is not None and not parameter.nonzero.flat[entry]:
                raise InputError("It is zero in this form of B.")
            parameter.priors[entry] = priors[name]
            _try_prior(parameter, entry)
        except InputError as error:
            raise InputError(f"Cannot give '{name}' its prior. {error}") from None


@torch.no_grad()
def _try_prior(parameter: Parameter | Interactions, entry: int | None) -> None:
    """Find now, under the parameter's name, what would otherwise fail in the middle of a fit."""
    try:
        parameter.log_prior()
    except TypeError as error:
        raise InputError(
            f"{parameter.priors[entry]!r} does not map a tensor of values to a tensor of their log densities: {error}."
        ) from error


def _set(parameter: Parameter, entry: int | None, value: Value, fix: bool) -> None:
    if not (fix or parameter.free.reshape(-1)[slice(None) if entry is None else entry].any()):
        raise InputError("It is fixed in this model. Fix it at another value, or build the model again.")
    (parameter.fix if fix else parameter.start)(value, entry)


def _walk(root: torch.nn.Module) -> Iterator[tuple[str, torch.nn.Module | torch.nn.Parameter]]:
    for path, module in root.named_modules():
        if isinstance(module, Module | Parameter):
            yield path, module
        if not isinstance(module, Parameter):
            yield from module.named_parameters(prefix=path, recurse=False)


def _shared_prefix(owners: Sequence[Slot]) -> str:
    first = owners[0]
    if len(owners) == 1:
        return f"{first.name}."
    return first.name.removesuffix(first.key) if all(slot.predictor == first.predictor for slot in owners) else ""


def _likelihoods(likelihood: Likelihood) -> list[tuple[str, torch.nn.Module]]:
    if isinstance(likelihood, ByGroup):
        return [(f"{label}.", member) for label, member in zip(likelihood.labels, likelihood.members, strict=True)]
    return [("", likelihood)]
