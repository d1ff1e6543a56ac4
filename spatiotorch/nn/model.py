"""A latent Gaussian model: a likelihood whose predictors are sums of terms."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.conventions import conventions
from spatiotorch.errors import InputError
from spatiotorch.formulas.expression import Expression
from spatiotorch.nn.likelihoods.base import Likelihood
from spatiotorch.nn.likelihoods.exact import Exact
from spatiotorch.nn.parameter import Module, Parameter
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.nn.precisions.kronecker import Kronecker
from spatiotorch.nn.precisions.series import Series
from spatiotorch.nn.terms.base import Start, Term
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.nn.terms.offset import Offset
from spatiotorch.tables import describe_rows


@dataclass(frozen=True)
class Slot:
    """A term's place in a model. `name` is `key`, behind the predictor's name if there are several predictors."""

    name: str
    key: str
    predictor: int
    term: Term


@dataclass(frozen=True)
class Observations:
    """The response, the likelihood's other values for each row, and the rows' weights if there are any."""

    y: Tensor
    extras: dict[str, Tensor]
    weights: Tensor | None


class LatentModel(Module):
    """
    Args:
        response: a column, or an expression such as "log(density)".
        likelihood: the distribution of the response given the predictors.
        terms: the terms by name. For a likelihood with several predictors, one such mapping under each name in
            `likelihood.predictors`.
        weights: an expression that multiplies each row's log-likelihood.
        time: the column by which indices are reported; by default that of a `Dynamics`, or else of the first
            spatio-temporal field.
        species: in a model of several species or traits, the column that names each row's; by default that of a
            `Dynamics`.
    """

    def __init__(
        self,
        response: str,
        likelihood: Likelihood,
        terms: Mapping[str, Term] | Mapping[str, Mapping[str, Term]],
        *,
        weights: str | None = None,
        time: str | None = None,
        species: str | None = None,
    ) -> None:
        super().__init__()
        _check_likelihood(likelihood)
        self.response = Expression(response)
        self.weights = None if weights is None else Expression(weights)
        self.likelihood = likelihood
        self.slots = _slots(likelihood, terms)
        self.terms = torch.nn.ModuleList(slot.term for slot in self.slots)
        if axes := next(filter(None, (slot.term._time_and_species() for slot in self.slots)), None):
            time, species = time or axes[0], species or axes[1]
        self.species = species
        self.time = time if time is not None else _time_column(self)
        self.is_set_up = False
        self.reml = False
        self.conventions = conventions()
        self.register_buffer("_anchor", torch.zeros((), dtype=torch.float64), persistent=False)

    def __getitem__(self, name: str) -> Term:
        """The term of that name."""
        for slot in self.slots:
            if slot.name == name:
                return slot.term
        raise InputError(f"The model has no term '{name}'. It has: {', '.join(slot.name for slot in self.slots)}.")

    @property
    def device(self) -> torch.device:
        return self.get_buffer("_anchor").device

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that fitting reads."""
        expressions = [self.response] if self.weights is None else [self.response, self.weights]
        readers: list[Any] = [*expressions, self.likelihood, *self.terms]
        names = [name for reader in readers for name in reader.columns]
        return tuple(dict.fromkeys(name for name in [*names, self.time, self.species] if name is not None))

    def setup(self, table: pd.DataFrame, *, reml: bool = False) -> Self:
        """Check the observations and learn from them the levels, constants and starting values. Runs once."""
        if self.is_set_up:
            raise InputError("This model is set up already. Build it again to learn from another table.")
        if table.empty:
            raise InputError(f"{table.attrs.get('source', 'The table')} has no rows to fit. Check any query.")
        device = self.device
        self.cpu()
        self.response.learn(table)
        if self.weights is not None:
            self.weights.learn(table)
        self.likelihood.setup(table)
        observed = self.observe(table)
        for slot in self.slots:
            if slot.term.precision is not None:
                slot.term.precision.setup(table)
            slot.term.setup(table)
        self._connect()
        with torch.no_grad():
            self._start(table, observed)
        if reml:
            for slot in self.slots:
                if isinstance(slot.term, Fixed):
                    slot.term._integrate()
        self.is_set_up, self.reml, self.conventions = True, reml, conventions()
        return self.to(device)

    def observe(self, table: pd.DataFrame) -> Observations:
        """The table's checked response, on the model's device."""
        y, extras = self.response(table), self.likelihood.extras(table)
        self.likelihood.check(table, self.response.text, y, extras)
        weights = None
        if self.weights is not None:
            values = self.weights(table)
            if (values < 0).any():
                raise InputError(
                    f"The weights '{self.weights.text}' are negative in {describe_rows(table, values < 0)}. "
                    "A weight must be zero or more."
                )
            weights = torch.tensor(values, device=self.device)
        on_device = {name: value.to(self.device) for name, value in extras.items()}
        return Observations(torch.tensor(y, device=self.device), on_device, weights)

    def extras(self, table: pd.DataFrame, *, observed: bool = True) -> dict[str, Tensor]:
        """The likelihood's values for each row, on the model's device."""
        return {name: value.to(self.device) for name, value in self.likelihood.extras(table, observed=observed).items()}

    def covers(self, table: pd.DataFrame) -> bool:
        """Whether there are latent values for all of the table's levels and times."""
        return all(slot.term.precision is None or slot.term.precision.covers(table) for slot in self.slots)

    def extended(self, table: pd.DataFrame) -> Self:
        """A copy with latent values for the table's new levels and later times."""
        extended = copy.deepcopy(self)
        for slot in extended.slots:
            if slot.term.precision is not None:
                slot.term.precision.extend(table)
        extended._connect()
        return extended

    def total_log_prior(self) -> Tensor | None:
        """The sum of all log priors and their Jacobians; None if there are no priors."""
        parts = [part for _, part in self.log_priors()]
        return torch.stack(parts).sum() if parts else None

    def log_priors(self) -> Iterator[tuple[torch.nn.Module, Tensor]]:
        """Each parameter or module that has a prior, with its log density and Jacobian."""
        for module in self.modules():
            if isinstance(module, Module | Parameter) and (part := module.log_prior()) is not None:
                yield module, part

    def _connect(self) -> None:
        for slot in self.slots:
            slot.term.connect({other.key: other.term for other in self.slots if other.predictor == slot.predictor})

    def _start(self, table: pd.DataFrame, observed: Observations) -> None:
        rough = self.likelihood.start(observed.y, **observed.extras).reshape(len(table), -1).clone()
        scale = self.likelihood.predictor_scale(observed.y, **observed.extras)
        # What is known goes first, so that the other terms start from what it leaves.
        for slot in sorted(self.slots, key=lambda slot: not isinstance(slot.term, Offset)):
            design = slot.term.design(table)
            slot.term.start(design, Start(rough[:, slot.predictor], scale))
            if not design.reads and (part := slot.term(design, None)) is not None:
                rough[:, slot.predictor] -= part
            if design.matrix is not None and (mean := slot.term.latent_mean()) is not None:
                rough[:, slot.predictor] -= torch.as_tensor(design.matrix @ np.asarray(mean))


def _check_likelihood(likelihood: Likelihood) -> None:
    if not isinstance(likelihood, Likelihood):
        raise InputError(f"The likelihood must be a family, such as nn.Poisson(), not {likelihood!r}.")
    # Only the model's own Exact fixes latent values. Inside another likelihood its rows would count for nothing.
    if any(isinstance(part, Exact) and part is not likelihood for part in likelihood.modules()):
        raise InputError(
            "Exact is for all rows or for none. Give the groups that are measured exactly nn.Gaussian(), with the "
            "dispersion fixed at a small value."
        )


def _slots(likelihood: Likelihood, terms: Mapping[str, Any]) -> list[Slot]:
    names = likelihood.predictors
    if len(names) == 1:
        slots = [Slot(key, key, 0, term) for key, term in terms.items()]
    elif set(terms) == set(names) and all(isinstance(part, Mapping) for part in terms.values()):
        slots = [Slot(f"{n}.{key}", key, i, term) for i, n in enumerate(names) for key, term in terms[n].items()]
    else:
        layout = ", ".join(f'"{name}": {{...}}' for name in names)
        raise InputError(f"{type(likelihood).__name__} has {len(names)} predictors. Give terms={{{layout}}}.")
    for slot in slots:
        if not isinstance(slot.term, Term):
            raise InputError(
                f"'{slot.name}' is a {type(slot.term).__name__}, not a term. Wrap a precision in nn.Field, "
                "and a formula in nn.Fixed."
            )
    if len({id(slot.term) for slot in slots}) < len(slots):
        raise InputError("One term object is listed twice. Make a term for each use; they may share a precision.")
    return slots


def _time_column(model: LatentModel) -> str | None:
    products = [module for module in model.modules() if isinstance(module, Kronecker)]
    axes = [p.outer for p in products] + [p.inner for p in products if p.outer.mesh is not None]
    return next((axis.name for axis in axes if isinstance(axis, IID | Series) and axis.name != model.species), None)
