"""The log densities X of interacting species (Thorson, Munch and Swain 2017), each X[t] being species by vertices:

    X[1] = A + initial_offset + E[1],    X[t + 1] = A + (I + B) X[t] + E[t + 1].

Row p of A is productivity_mean[p] + productivity_sd[p] × a field with the spatial correlation R, and E[t] has the
covariance Σ ⊗ R. The latent values are A and then X, with the precision of one site's path model ⊗ R⁻¹.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.nn.constraints import Real, Scale
from spatiotorch.nn.interactions.base import Bounds, Interactions, host
from spatiotorch.nn.interactions.covariance import ProcessCovariance, Structure
from spatiotorch.nn.interactions.forms import Form, interaction_matrix
from spatiotorch.nn.interactions.search import search
from spatiotorch.nn.interactions.series import pooled_series
from spatiotorch.nn.parameter import Derived, Parameter
from spatiotorch.nn.paths.axes import Steps
from spatiotorch.nn.paths.precision import PathPrecision
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.dynamics import LEAST_PRODUCTIVITY_SD, Shocks, Species, Stages, community_paths
from spatiotorch.nn.precisions.indicators import level_indicator, rows_at
from spatiotorch.nn.precisions.kronecker import Kronecker
from spatiotorch.nn.terms.base import Design, Start, Term
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.nn.terms.multistart import MultiStartTerm, WorkingResponse
from spatiotorch.tables import Levels


@final
class Dynamics(MultiStartTerm):
    """The `LatentModel` takes its `time` and `species` from this term, unless it is given others.

    The term carries each species' level, so a coefficient of a `Fixed` beside it that would repeat a level, such as
    an intercept, is held at zero.

    Args:
        space: the spatial correlation, such as a `Matern`.
        time, species: the columns. Species are in the order of a categorical column, or else sorted.
        rank: the number of regulated axes; by default, of species.
        form, bounds: the form of B, and the limits of its eigenvalues if it is real or diagonal.
        process_covariance: "full", "diagonal", "scalar", or a number of factors beside a diagonal.
        step, extra: the interval between times, and unsampled times to reach.
        without: species that take no part, such as one that was never caught. The term adds nothing to their rows.

    Attributes:
        interactions, process: after `setup`, the modules that give B and Σ when called.
    """

    precision: Kronecker
    centre: Tensor
    reference: Tensor

    def __init__(
        self,
        space: Precision,
        time: str,
        species: str,
        *,
        rank: int | None = None,
        form: Form = "real",
        bounds: Bounds | None = None,
        process_covariance: Structure = "full",
        step: float = 1,
        extra: Sequence[object] = (),
        without: Sequence[object] = (),
    ) -> None:
        super().__init__()
        if not isinstance(space, Precision):
            raise InputError(
                f"Dynamics takes a spatial precision, such as nn.Matern(mesh), not a {type(space).__name__}."
            )
        self.space, self.time, self.species = space, time, species
        self.rank, self.form, self.bounds, self.process_covariance = rank, form, bounds, process_covariance
        self.without = list(without)
        self.steps = Steps(time, step=step, extra=extra)
        self._observations: pd.DataFrame | None = None
        self._held: list[Fixed] = []

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.time, self.species, *self.space.columns)

    def setup(self, table: pd.DataFrame) -> None:
        self.levels = Levels(table[~rows_at(table, self.species, self.without)], self.species)
        labels = self.levels.labels
        self.interactions: Interactions = interaction_matrix(labels, self.rank, self.form, self.bounds)
        self.process = ProcessCovariance(labels, self.process_covariance)
        self.productivity_mean = Parameter([0.0] * len(labels), labels=[labels], reported=False)
        self.initial_offset = Parameter([0.0] * len(labels), labels=[labels], reported=False)
        shocks = Shocks(Stages(self.steps), Species(self.levels, self.without), self.process)
        self.productivity_sd = shocks.productivity_sd
        paths = community_paths(self.time, self.species, self.interactions)
        self.precision = Kronecker(PathPrecision(paths, shocks), self.space)
        self.precision.setup(table)
        self.register_buffer("centre", torch.zeros(len(labels), dtype=torch.float64))
        self.register_buffer("reference", torch.zeros(len(labels), dtype=torch.float64))
        self._observations = table

    def connect(self, terms: Mapping[str, Term]) -> None:
        table, self._observations = self._observations, None
        for term in terms.values():
            if table is not None and isinstance(term, Fixed):
                levels = level_indicator(self.levels, self.without, table).toarray()
                for entry in _absorbed(levels, term.formula(table)):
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
        # From the first n means come the next n, by n steps at once: x[t + n] = added + carried x[t].
        path, added = (productivity + offset)[None], productivity
        carried = interactions + torch.diag(torch.ones_like(added))
        while len(path) < self.steps.size:
            path = torch.cat([path, added + path @ carried.T])
            added, carried = added + carried @ added, carried @ carried
        stages = torch.cat([productivity[None], path[: self.steps.size]])
        return stages[:, :, None].expand(-1, -1, self.space.size).reshape(-1)

    def derived(self) -> dict[str, Derived]:
        productivity, offset = self.means(self.interactions())
        labels = [self.levels.labels]
        return {"productivity_mean": Derived(productivity, labels), "initial_offset": Derived(offset, labels)}

    def setters(self) -> dict[str, Callable[[object, bool], None]]:
        return {
            "interactions": lambda matrix, fixed: self.interactions.assign(matrix, fixed=fixed),
            "process_covariance": lambda matrix, fixed: self.process.assign(matrix, fixed=fixed),
        }

    def _positions(self, design: Design) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray, sp.csr_matrix]]:
        """The rows that take part, and the step, the species and the projection in space of each."""
        assert design.matrix is not None
        seen = np.diff(design.matrix.indptr) > 0
        matrix, vertices = design.matrix[seen], self.space.size
        stage, species = np.divmod(matrix.indices[matrix.indptr[:-1]] // vertices, len(self.levels))
        in_space = (matrix.data, matrix.indices % vertices, matrix.indptr)
        return seen, (stage - 1, species, sp.csr_matrix(in_space, shape=(matrix.shape[0], vertices)))


def _unless_set(parameter: Parameter, shift: Tensor) -> Tensor:
    """A value or a prior from the user is for the parameter itself, which must then not be shifted."""
    return 0 * shift if parameter.priors else shift.masked_fill(parameter.chosen, 0.0)


def _absorbed(levels: np.ndarray, matrix: np.ndarray) -> list[int]:
    """The columns that repeat a level. Those that merely repeat one another are the user's to fix or remove."""
    plain = {
        entry for entry in range(matrix.shape[1]) if matrix[:, entry].any() and _repeating(levels, matrix[:, [entry]])
    }
    collinear = set(_repeating(levels[:, :0], matrix)) - plain
    return [entry for entry in _repeating(levels, matrix) if entry not in collinear]


def _repeating(levels: np.ndarray, matrix: np.ndarray) -> list[int]:
    """The columns of `matrix` that are combinations of `levels` and of later columns."""
    basis, repeating = levels / np.linalg.norm(levels, axis=0), []
    for entry in reversed(range(matrix.shape[1])):
        left = matrix[:, entry] - basis @ (basis.T @ matrix[:, entry])
        left -= basis @ (basis.T @ left)
        if np.linalg.norm(left) <= 1e-9 * np.linalg.norm(matrix[:, entry]):
            repeating.append(entry)
        else:
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
    return repeating
