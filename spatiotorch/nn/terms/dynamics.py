"""The log densities X of interacting species (Thorson, Munch and Swain 2017), each X[t] being species by vertices:

    X[1] = A + initial_offset + E[1],    X[t + 1] = A + (I + B) X[t] + E[t + 1].

Row p of A is productivity_mean[p] + productivity_sd[p] × a field with the spatial correlation R, and E[t] has the
covariance Σ ⊗ R. The latent values are A and then X, with the precision of one site's path model ⊗ R⁻¹.

Covariates w and z of the time that is reached add growth · w to A, and Σ z[k] interaction_change[k] to B. Movement with
the rates G multiplies each time's departure from the mean of X by (I - G)⁻¹, after growth and the process errors.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, cast, final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.formulas.collinearity import absorbed_columns
from spatiotorch.messages import listing
from spatiotorch.nn.at_places import Slopes, optional_table
from spatiotorch.nn.capabilities import Gompertz, HasInteractions, HasPaths
from spatiotorch.nn.constraints import Real, Scale
from spatiotorch.nn.interactions.base import Bounds, Interactions, host
from spatiotorch.nn.interactions.covariance import ProcessCovariance, Structure
from spatiotorch.nn.interactions.covariates import Covariates, varies
from spatiotorch.nn.interactions.forms import Form
from spatiotorch.nn.interactions.known_structure import interactions_of
from spatiotorch.nn.interactions.operators import AtEachPlace, Change, Inflow, Modifier, OneSpecies, Transition
from spatiotorch.nn.interactions.search import search
from spatiotorch.nn.interactions.series import pooled_series
from spatiotorch.nn.parameter import Derived, Parameter
from spatiotorch.nn.paths.axes import Steps
from spatiotorch.nn.paths.gompertz import MOVEMENT_LEFT_OUT
from spatiotorch.nn.paths.operators import Identity, Operator
from spatiotorch.nn.paths.precision import PathPrecision
from spatiotorch.nn.paths.separable import named_axes
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.dynamics import LEAST_PRODUCTIVITY_SD, Shocks, Species, Stages
from spatiotorch.nn.precisions.indicators import level_indicator, rows_at
from spatiotorch.nn.precisions.kronecker import Kronecker
from spatiotorch.nn.terms.base import Design, Start, Term
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.nn.terms.multistart import MultiStartTerm, WorkingResponse
from spatiotorch.tables import Levels


@final
class Dynamics(MultiStartTerm, HasPaths, HasInteractions):
    """The `LatentModel` takes its `time` and `species` from this term, unless it is given others.

    The term carries each species' level, so a coefficient of a `Fixed` beside it that would repeat a level, such as
    an intercept, is held at zero.

    Args:
        space: the spatial correlation, such as a `Matern`.
        time, species: the columns. Species are in the order of a categorical column, or else sorted.
        rank: the number of regulated axes; by default, of species.
        form, bounds: the form of B, and the limits of its eigenvalues if it is real or diagonal. The form may also be
            a module whose `forward()` gives B.
        links: or else a food web, as in ["urchin -> kelp"]. Each species regulates itself, within `bounds`, the
            listed effects are estimated, and the rest are zero.
        process_covariance: "full", "diagonal", "scalar", or a number of factors beside a diagonal.
        step, extra: the interval between times, and unsampled times to reach.
        without: species that take no part, such as one that was never caught. The term adds nothing to their rows.
        growth: a formula of covariates of the growth rate, with coefficients for each species.
        interactions_by: a formula of covariates with which B changes. Each may vary in time or in space.
        covariates: their values at every time, of which each vertex takes the nearest row; by default those of the
            observations. Without coordinates they are the same everywhere, and without a time column, always.
        productivity_covariance: "diagonal", or "full" for productivities that are correlated among species.
        movement: a `graphical.Movement` for all species, or one for each of some species by name.

    Attributes:
        interactions, process: after `setup`, the modules that give B and Σ when called.
    """

    precision: Precision
    centre: Tensor
    reference: Tensor

    def __init__(
        self,
        space: Precision,
        time: str,
        species: str,
        *,
        rank: int | None = None,
        form: Form | torch.nn.Module = "real",
        bounds: Bounds | None = None,
        process_covariance: Structure = "full",
        step: float = 1,
        extra: Sequence[object] = (),
        without: Sequence[object] = (),
        links: Sequence[str] | None = None,
        growth: str | None = None,
        interactions_by: str | None = None,
        covariates: pd.DataFrame | None = None,
        productivity_covariance: Literal["diagonal", "full"] = "diagonal",
        movement: Operator | Mapping[str, Operator] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(space, Precision):
            raise InputError(
                f"Dynamics takes a spatial precision, such as nn.Matern(mesh), not a {type(space).__name__}."
            )
        self.space, self.time, self.species = space, time, species
        self.rank, self.form, self.bounds, self.process_covariance = rank, form, bounds, process_covariance
        self.without, self.links = list(without), links if isinstance(links, str | None) else list(links)
        if productivity_covariance not in ("diagonal", "full"):
            raise InputError(f"`productivity_covariance` must be diagonal or full, not {productivity_covariance!r}.")
        self._correlated = productivity_covariance == "full"
        formulas = {"growth": growth, "interactions_by": interactions_by}
        self._formulas = {name: Slopes(text, name) for name, text in formulas.items() if text is not None}
        self._table = optional_table(covariates, "covariates")
        if self._table is not None and not self._formulas:
            raise InputError("`covariates` are for `growth` or `interactions_by`. Give one of those a formula.")
        self._movers, self.movement = _movements(movement)
        self.steps = Steps(time, step=step, extra=extra)
        self._observations: pd.DataFrame | None = None
        self._held: list[Fixed] = []

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.time, self.species, *self.space.columns)

    def setup(self, table: pd.DataFrame) -> None:
        self.levels = Levels(table[~rows_at(table, self.species, self.without)], self.species)
        labels = self.levels.labels
        self.interactions: Interactions = interactions_of(labels, self.rank, self.form, self.bounds, self.links)
        self.process = ProcessCovariance(labels, self.process_covariance)
        self.productivity_mean = Parameter([0.0] * len(labels), labels=[labels], reported=False)
        self.initial_offset = Parameter([0.0] * len(labels), labels=[labels], reported=False)
        shocks = Shocks(Stages(self.steps), Species(self.levels, self.without), self.process, self._correlated)
        self.productivity_sd = shocks.productivity_sd
        shocks.stages.covariates = self._covariates = self._learn_covariates(table)
        paths = self._paths() + Inflow(self.time, "productivity")
        if self._is_local:
            self.precision = Kronecker(PathPrecision(paths, shocks), self.space)
        else:
            self.precision = PathPrecision(paths, Kronecker(shocks, self.space))
        self.precision.setup(table)
        self.register_buffer("centre", torch.zeros(len(labels), dtype=torch.float64))
        self.register_buffer("reference", torch.zeros(len(labels), dtype=torch.float64))
        self._observations = table

    def connect(self, terms: Mapping[str, Term]) -> None:
        table, self._observations = self._observations, None
        for term in terms.values():
            if table is not None and isinstance(term, Fixed):
                levels = level_indicator(self.levels, self.without, table).toarray()
                for entry in absorbed_columns(levels, term.formula(table)):
                    term._absorb(entry)
                    self._held.append(term)

    def design(self, table: pd.DataFrame) -> Design:
        if any(term.precision is not None for term in self._held):
            raise InputError("Community dynamics with covariates cannot be fitted by REML. Remove `reml`.")
        return Design(self.precision.project(table))

    def start(self, design: Design, start: Start) -> None:
        size, scale = len(self.levels), start.scale
        seen, (_, species, _) = self._positions(design)
        centre = np.bincount(species, host(start.residual)[seen], size) / np.bincount(species, minlength=size)
        self.centre.copy_(torch.tensor(centre))
        self.process._scale_by(scale)
        self.process._suggest(0.1 * scale**2 * np.eye(size))
        self.productivity_sd.constraint = Scale(LEAST_PRODUCTIVITY_SD * scale)
        self.productivity_sd.suggest(0.1 * scale)
        self.interactions.suggest(-np.diag(np.linspace(0.3, 0.1, size)))
        self.reference.copy_(self.interactions() @ self.centre)
        self.productivity_mean.constraint = Real(scale, linear=True)
        self.initial_offset.constraint = Real(scale, linear=True)
        self.productivity_mean.suggest(-self.reference)
        self.initial_offset.suggest(self.centre + self.reference)

    def _time_and_species(self) -> tuple[str, str]:
        return self.time, self.species

    def starts(self, design: Design, working: WorkingResponse) -> list[dict[str, Tensor]]:
        mesh = self.space.mesh
        places = np.arange(self.space.size)[:, None] if mesh is None else mesh.vertices
        seen, positions = self._positions(design)
        working = WorkingResponse(working.value[seen], working.gradient[seen], working.curvature[seen])
        series = pooled_series(*positions, places, working, len(self.levels))
        return [] if series is None else search(self, series)

    def means(self, interactions: Tensor) -> tuple[Tensor, Tensor]:
        """productivity_mean and initial_offset, for this B.

        Unless the user has set them, they follow B so that growth at a typical log density, and X[1], stay the same.
        The optimiser would otherwise have to follow a narrow, curved valley.
        """
        productivity, offset = self.productivity_mean, self.initial_offset
        shift = _unless_set(productivity, interactions @ self.centre - self.reference)
        return productivity.value - shift, offset.value + _unless_set(offset, shift)

    def latent_mean(self) -> Tensor:
        interactions = self.interactions()
        productivity, offset = self.means(interactions)
        if self._covariates is not None:
            return self._mean_with_covariates(interactions, productivity, offset)
        # From the first n means come the next n, by n steps at once: x[t + n] = added + carried x[t].
        path, added = (productivity + offset)[None], productivity
        carried = interactions + torch.diag(torch.ones_like(added))
        while len(path) < self.steps.size:
            path = torch.cat([path, added + path @ carried.T])
            added, carried = added + carried @ added, carried @ carried
        stages = torch.cat([productivity[None], path[: self.steps.size]])
        return stages[:, :, None].expand(-1, -1, self.space.size).reshape(-1)

    def as_paths(self) -> PathPrecision:
        """The log densities by time and species, and by place too if the dynamics differ among places or join them."""
        axes = [self.steps, Species(self.levels, self.without), *([] if self._is_local else [self.space])]
        paths = PathPrecision(self._paths(), Kronecker(*axes)).to(self.centre.device)
        for product in reversed([module for module in paths.modules() if isinstance(module, Kronecker)]):
            product._index()
        paths._index()
        return paths

    def gompertz(self) -> Gompertz:
        matrix, has_rank = self.interactions(), self.interactions.form not in ("links", "module")
        caveats = ["This is where the covariates of the dynamics are zero."] * bool(self._formulas)
        caveat = " ".join(caveats + [MOVEMENT_LEFT_OUT] * bool(self._movers))
        rank = self.interactions.rank if has_rank else None
        return Gompertz(self.levels.values, matrix, self.process(), self.means(matrix)[0], rank, caveat)

    def derived(self) -> dict[str, Derived]:
        productivity, offset = self.means(self.interactions())
        labels = [self.levels.labels]
        return {"productivity_mean": Derived(productivity, labels), "initial_offset": Derived(offset, labels)}

    def setters(self) -> dict[str, Callable[[object, bool], None]]:
        return {
            "interactions": lambda matrix, fixed: self.interactions.assign(matrix, fixed=fixed),
            "process_covariance": lambda matrix, fixed: self.process.assign(matrix, fixed=fixed),
        }

    @property
    def _is_local(self) -> bool:
        return not self._movers and not any(modifier.is_spatial for modifier in self._modifiers)

    def _learn_covariates(self, table: pd.DataFrame) -> Covariates | None:
        self._modifiers: list[Modifier] = []
        if not self._formulas:
            return None
        self.steps.setup(table)
        self.space.setup(table)
        covariates = Covariates(self._formulas, table if self._table is None else self._table, self.steps, self.space)
        labels, units = self.levels.labels, {}
        for (name, slopes), values in zip(self._formulas.items(), covariates.values.arrays, strict=True):
            if constant := [n for n, own in zip(slopes.names, values.T, strict=True) if not varies(own.ravel(), 0)]:
                raise InputError(f"'{constant[0]}' of `{name}` is the same at every time and place. Remove it.")
            units[name] = torch.tensor(np.square(values).mean(axis=(0, 1)) ** -0.5)
        if (unit := units.get("growth")) is not None:
            axes = [labels, self._formulas["growth"].names]
            self.growth = Parameter(0 * unit.repeat(len(labels), 1), Real(unit, linear=True), labels=axes)
        if (unit := units.get("interactions_by")) is not None:
            self._modifiers = [Modifier(covariates, position) for position in range(len(unit))]
            self._changing = self.interactions.nonzero | np.eye(len(labels), dtype=bool)
            pairs = [f"{labels[target]}, {labels[source]}" for target, source in np.argwhere(self._changing)]
            axes = [self._formulas["interactions_by"].names, pairs]
            zeros = unit.new_zeros(len(unit), len(pairs))
            self.interaction_change = Parameter(zeros, Real(0.1 * unit[:, None]), labels=axes)
        return covariates

    def _paths(self) -> Operator:
        """All but those from the productivity."""
        time, species = self.time, self.species
        paths = Inflow(time, "previous") * Transition(species, self.interactions)
        for position, modifier in enumerate(self._modifiers):
            change = Change(species, self.interaction_change, position, self._changing)
            if modifier.is_spatial:
                paths += Inflow(time, "previous") * change * AtEachPlace([*named_axes(self.space)][-1], modifier)
            else:
                paths += Inflow(time, "previous", modifier) * change
        same = Inflow(time, "same")
        for name, movement in zip(self._movers, self.movement, strict=True):
            if name is not None and name not in self.levels.labels:
                raise InputError(f"`movement` names '{name}', but the species are {listing(self.levels.labels, 25)}.")
            who = Identity() if name is None else OneSpecies(species, self.levels.labels.index(name))
            paths += same * who * cast(Operator, movement)
        return paths

    def _mean_with_covariates(self, interactions: Tensor, productivity: Tensor, offset: Tensor) -> Tensor:
        assert self._covariates is not None
        size, times = len(productivity), self.steps.size
        values = [each.expand(times, -1, -1) for each in self._covariates.values.on(offset.device)]
        added = productivity.expand(times, 1, -1)
        if "growth" in self._formulas:
            added = added + values[0] @ self.growth.value.T
        carried = (interactions + torch.diag(torch.ones_like(offset))).expand(times, 1, -1, -1)
        if self._modifiers:
            places = torch.tensor(np.flatnonzero(self._changing), device=offset.device)
            changes = offset.new_zeros(len(self._modifiers), size**2).index_add(
                1, places, self.interaction_change.value
            )
            carried = carried + (values[-1] @ changes).unflatten(2, (size, size))
        stages = [productivity[None], added[0] + offset]
        for matrix, growth in zip(carried[1:], added[1:], strict=True):
            stages.append(growth + (matrix * stages[-1][:, None]).sum(2))
        return torch.cat([stage.expand(self.space.size, -1).T.reshape(-1) for stage in stages])

    def _positions(self, design: Design) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray, sp.csr_matrix]]:
        """The rows that take part, and the step, the species and the projection in space of each."""
        assert design.matrix is not None
        seen = np.diff(design.matrix.indptr) > 0
        matrix, vertices = design.matrix[seen], self.space.size
        stage, species = np.divmod(matrix.indices[matrix.indptr[:-1]] // vertices, len(self.levels))
        in_space = (matrix.data, matrix.indices % vertices, matrix.indptr)
        return seen, (stage - 1, species, sp.csr_matrix(in_space, shape=(matrix.shape[0], vertices)))


def _movements(given: object) -> tuple[list[str | None], torch.nn.ModuleList]:
    """The species that each movement is for, with None for all, and the movements."""
    by_species: Mapping[Any, Any] = {} if given is None else given if isinstance(given, Mapping) else {None: given}
    if not all(isinstance(movement, Operator) for movement in by_species.values()):
        raise InputError("`movement` takes a graphical.Movement, or a dict of them by species.")
    return [None if name is None else str(name) for name in by_species], torch.nn.ModuleList(by_species.values())


def _unless_set(parameter: Parameter, shift: Tensor) -> Tensor:
    """A value or a prior from the user is for the parameter itself, which must then not be shifted."""
    return 0 * shift if parameter.priors else shift.masked_fill(parameter.chosen, 0.0)
