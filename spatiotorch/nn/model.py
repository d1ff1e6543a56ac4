"""A latent Gaussian model: a likelihood whose predictors are sums of terms."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.conventions import conventions
from spatiotorch.errors import InputError
from spatiotorch.flags import require_flags
from spatiotorch.formulas.expression import Expression
from spatiotorch.nn.arguments import Data
from spatiotorch.nn.capabilities import OverTime
from spatiotorch.nn.display import call_text, html_table
from spatiotorch.nn.first_setup import keeping_parameters, refuse_early_optimiser
from spatiotorch.nn.likelihoods.base import Likelihood
from spatiotorch.nn.likelihoods.by_group import ByGroup
from spatiotorch.nn.likelihoods.exact import Exact
from spatiotorch.nn.outline import Attribute, outline
from spatiotorch.nn.parameter import Module, Parameter
from spatiotorch.nn.paths.axes import Steps
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.nn.precisions.kronecker import Kronecker
from spatiotorch.nn.term_list import TermList
from spatiotorch.nn.terms.base import Start, Term
from spatiotorch.nn.terms.density_dependence import DensityResponse
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.nn.terms.offset import Offset
from spatiotorch.nn.torch_layers import cast_layers, evaluating, explaining_float32
from spatiotorch.tables import column, describe_rows, has_column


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
    """A response, its family, and the named terms that add up to each of the family's predictors.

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
        self._use(_slots(likelihood, terms))
        if axes := next(filter(None, (slot.term._time_and_species() for slot in self.slots)), None):
            time, species = time or axes[0], species or axes[1]
        self.species = species
        self.time = time if time is not None else _time_column(self, species)
        self.is_set_up = False
        self.reml = False
        self.conventions = conventions()
        # What a recipe does to a table before its model sees it, such as stacking a wide one. It is not saved.
        self.prepare_table: Callable[[pd.DataFrame], pd.DataFrame] | None = None
        # The columns of the table that it was set up on, and of each that extended it, from which it is rebuilt.
        self._learnt_from: tuple[Data, ...] = ()
        self._before_setup: tuple[Attribute, ...] = ()
        self._parameters_were_listed = False
        self._in_float64: dict[str, Tensor] = {}
        self.register_buffer("_anchor", torch.zeros((), dtype=torch.float64), persistent=False)

    def __getitem__(self, name: str) -> Term:
        """The term of that name."""
        for slot in self.slots:
            if slot.name == name:
                return slot.term
        raise InputError(f"The model has no term '{name}'. It has: {', '.join(slot.name for slot in self.slots)}.")

    def add_term(self, name: str, term: Term, part: str | None = None) -> Self:
        """Add a term to a model that is not yet set up, such as one that `spatiotorch.distribution.model` gave.

        Args:
            name: what the term and its parameters are called.
            term: such as `nn.Field(nn.IID("vessel"))`.
            part: in a family with several predictors, the one to add it to, such as "positive".

        Returns:
            The model itself, changed in place.
        """
        names = self.likelihood.predictors
        if self.is_set_up:
            raise InputError("This model is set up or fitted already. Build it again, and add the term before fitting.")
        if not isinstance(name, str) or not name:
            raise InputError(f"A term needs a name, as in add_term('vessel', term), not a {type(name).__name__}.")
        if len(names) == 1 and part not in (None, names[0]):
            raise InputError(f"{type(self.likelihood).__name__} has one predictor. Remove part={part!r}.")
        if len(names) > 1 and part not in names:
            options = " or ".join(f"part='{each}'" for each in names)
            raise InputError(f"{type(self.likelihood).__name__} has {len(names)} predictors. Give {options}.")
        if any(isinstance(slot.term, DensityResponse) for slot in self.slots):
            raise InputError(
                "The density-dependent response was made for the model's present terms. Build the model without it, "
                "add the term, and then call spatiotorch.density_dependence.with_response."
            )
        parts = self._by_predictor()
        own = parts[part or names[0]]
        if name in own:
            raise InputError(f"The model has a term '{name}' already. Choose another name than {', '.join(own)}.")
        own[name] = term
        self._use(_slots(self.likelihood, parts if len(names) > 1 else own))
        time, species = term._time_and_species() or (None, None)
        self.species = self.species or species
        self.time = self.time or time or _time_column(term, self.species)
        return self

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
        require_flags(reml=reml)
        if self.is_set_up:
            raise InputError("This model is set up already. Build it again to learn from another table.")
        if table.empty:
            raise InputError(f"{table.attrs.get('source', 'The table')} has no rows to fit. Check any query.")
        if self.get_buffer("_anchor").dtype != torch.float64:
            raise InputError("The model was cast to a lower precision. Call .double() on it: fits need float64.")
        device, early = self.device, list(self.parameters()) if self._parameters_were_listed else []
        self.cpu()
        cast_layers(self)
        self._before_setup = outline(self)
        self.response.learn(table)
        if self.weights is not None:
            self.weights.learn(table)
        with keeping_parameters(self):
            self.likelihood.setup(table)
            observed = self.observe(table)
            for slot in self.slots:
                if slot.term.precision is not None:
                    slot.term.precision.setup(table)
                slot.term.setup(table)
        self._connect()
        cast_layers(self)
        with torch.no_grad(), explaining_float32(), evaluating(self):
            self._start(table, observed)
        if reml:
            for slot in self.slots:
                if isinstance(slot.term, Fixed):
                    slot.term._integrate()
        self.is_set_up, self.reml, self.conventions = True, reml, conventions()
        self._learnt_from = (Data(self._columns_of(table)),)
        self.to(device)
        if early:
            refuse_early_optimiser(self, early)
        return self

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
        extended._learnt_from += (Data(self._columns_of(table)),)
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

    def named_parameters(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, torch.nn.Parameter]]:
        self._parameters_were_listed = True
        return super().named_parameters(*args, **kwargs)

    def current_key(self, key: str) -> str:
        """A key of `state_dict`, or a module's path, with a term's position replaced by its name."""
        return f"terms.{self.terms.current_path(key.removeprefix('terms.'))}" if key.startswith("terms.") else key

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._settings().items())

    def _repr_html_(self) -> str:
        settings = {**self._settings(), "family": call_text(self.likelihood)}
        settings["state"] = "set up" if self.is_set_up else "not yet set up on a table"
        parts: dict[str, torch.nn.Module] = {slot.name: slot.term for slot in self.slots}
        terms = [(slot.name, call_text(slot.term), ", ".join(dict.fromkeys(slot.term.columns))) for slot in self.slots]
        values = [
            (name, path.rpartition(".")[2], parameter._in_words())
            for name, part in [*parts.items(), ("family", self.likelihood)]
            for path, parameter in part.named_modules()
            if isinstance(parameter, Parameter) and parameter.reported and self.is_set_up
        ]
        tables = [html_table(list(settings), [list(settings.values())]), html_table(["term", "", "columns"], terms)]
        return "".join([*tables, *([html_table(["of", "parameter", "value"], values)] if values else [])])

    def _settings(self) -> dict[str, Any]:
        weights = None if self.weights is None else self.weights.text
        given = {"weights": weights, "time": self.time, "species": self.species, "reml": self.reml}
        return {"response": self.response.text} | {name: value for name, value in given.items() if value}

    def _use(self, slots: list[Slot]) -> None:
        names = self.likelihood.predictors
        self.slots = slots
        self.terms = TermList(([names[s.predictor], s.key] if len(names) > 1 else [s.key], s.term) for s in slots)

    def _by_predictor(self) -> dict[str, dict[str, Term]]:
        names = self.likelihood.predictors
        return {name: {s.key: s.term for s in self.slots if s.predictor == i} for i, name in enumerate(names)}

    def _columns_of(self, table: pd.DataFrame) -> pd.DataFrame:
        """The part of a table that the model reads."""
        names: Sequence[Any] = [column(table, name).name for name in self.columns if has_column(table, name)]
        return table.loc[:, table.columns.isin(names)].copy()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Constants, such as a mesh's matrices, come back from `.float().double()` as they were."""
        kept = self._in_float64 or {k: v for k, v in self.named_buffers() if v.dtype == torch.float64}
        super()._apply(fn, recurse)
        was_lowered, is_lowered = bool(self._in_float64), self.get_buffer("_anchor").dtype != torch.float64
        self._in_float64 = kept if is_lowered else {}
        if was_lowered and not is_lowered:
            state = self.state_dict()
            for name in kept.keys() - state.keys():
                self.get_buffer(name).copy_(kept[name])
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # Torch passes its own copy of the state, and hands the terms their part of it after this.
        for key in [key for key in state_dict if key.startswith(prefix)]:
            state_dict[prefix + self.current_key(key.removeprefix(prefix))] = state_dict.pop(key)
        if not self.is_set_up:
            self._keep_through_setup(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _keep_through_setup(self, state: dict[str, Any], prefix: str) -> None:
        """Mark loaded values as chosen, or the set-up would replace them by its own starting values."""
        own = self.state_dict(prefix=prefix)
        parts = tuple(f"{prefix}{path}." for path in ["likelihood", *(f"terms.{path}" for path in self.terms.paths)])
        for key in (key for key in state if key.startswith(parts) and isinstance(state[key], Tensor)):
            if key not in own or own[key].shape != state[key].shape:
                raise InputError(
                    f"The model is not set up, so it has no place yet for '{key}'. Call model.setup(table) with the "
                    "table that was fitted, and then load the state."
                )
        for key in own:
            if key.endswith(".chosen") and key in state and (raw := f"{key.removesuffix('chosen')}raw") in state:
                state[key] = state[key] | (state[raw] != own[raw].to(state[raw].device))

    def _connect(self) -> None:
        for slot in self.slots:
            slot.term.connect({other.key: other.term for other in self.slots if other.predictor == slot.predictor})

    def _start(self, table: pd.DataFrame, observed: Observations) -> None:
        # A row of weight zero must not set the starts or the scale, from which the floors of the sds follow.
        counted = torch.ones(len(table), dtype=torch.bool)
        if observed.weights is not None and observed.weights.any() and conventions() >= 2:
            counted = observed.weights > 0
        y, extras = observed.y[counted], {name: values[counted] for name, values in observed.extras.items()}
        own = self.likelihood.start(y, **extras).reshape(len(y), -1)
        rough = own.new_zeros(len(table), own.shape[1])
        rough[counted] = own
        scale = self.likelihood.predictor_scale(y, **extras)
        row_scales = None
        if isinstance(self.likelihood, ByGroup):
            row_scales = torch.full_like(observed.y, scale).masked_scatter(counted, self.likelihood.scales(y, **extras))
        # What is known goes first, so that the other terms start from what it leaves.
        for slot in sorted(self.slots, key=lambda slot: not isinstance(slot.term, Offset)):
            rough[~counted] = rough[counted].mean(0)
            design = slot.term.design(table)
            slot.term.start(design, Start(rough[:, slot.predictor], scale, row_scales))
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
    if not isinstance(terms, Mapping):
        raise InputError(f'Give the terms by name, as in {{"fixed": nn.Fixed("1")}}, not as a {type(terms).__name__}.')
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


def _time_column(model: torch.nn.Module, species: str | None) -> str | None:
    products = [module for module in model.modules() if isinstance(module, Kronecker)]
    axes = [p.outer for p in products] + [p.inner for p in products if p.outer.mesh is not None]
    # Steps may be ages, and are taken for time only beside a mesh.
    on_mesh = [p.outer for p in products if p.mesh is not None and conventions() > 1]
    axes = [axis for axis in axes if not isinstance(axis, Steps) or axis in on_mesh]
    names = [name for axis in axes if isinstance(axis, IID | OverTime) for name in axis.columns[:1]]
    return next((name for name in names if name != species), None)
