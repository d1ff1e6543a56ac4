"""What the analyses of a path model share: its precision, the place where a change is made, and standard errors."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import cast, final

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from spatiotorch.analysis.results import wald
from spatiotorch.analysis.zero_terms import INTERVAL, ZeroParts, emptied, zero_parts
from spatiotorch.domains.graph import Graph
from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError
from spatiotorch.nn.capabilities import HasPaths, OverTime
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.paths.axes import Places
from spatiotorch.nn.paths.field import PathField
from spatiotorch.nn.paths.precision import PathPrecision
from spatiotorch.nn.precisions.dynamics import Species
from spatiotorch.nn.precisions.variables import Variables
from spatiotorch.results.fit import Fit
from spatiotorch.results.intervals import normal_quantile

Source = Fit | PathField | HasPaths


def path_terms(model: LatentModel) -> dict[str, PathPrecision]:
    """The precision of each term that has paths, by the term's name."""
    found = {slot.name: [m for m in slot.term.modules() if isinstance(m, HasPaths)] for slot in model.slots}
    return {name: cast(PathPrecision, owners[0].as_paths()) for name, owners in found.items() if owners}


@final
class Vertices:
    """A mesh along which paths run, with what the analyses ask of a graph."""

    lattice = None

    def __init__(self, mesh: Mesh) -> None:
        self.points, self.size, self.areas = mesh.vertices, mesh.n_vertices, mesh.elements().mass

    def distances(self, source: int) -> np.ndarray:
        return np.linalg.norm(self.points - self.points[source], axis=1)

    def middle(self) -> int:
        return int(np.linalg.norm(self.points - np.average(self.points, 0, self.areas), axis=1).argmin())


@final
class System:
    """The equations x = P x + e of a fit's `term`, or of a path field that has been set up with chosen values."""

    def __init__(self, source: Source, term: str | None) -> None:
        self.fit = source if isinstance(source, Fit) else None
        if isinstance(source, Fit):
            terms = path_terms(source.model)
            if not terms:
                raise InputError("This fit has no paths. Fit a graphical or community model, or one with a PathField.")
            if term not in terms and (term is not None or len(terms) > 1):
                raise InputError(f"Give `term`, one of the terms with paths: {', '.join(terms)}.")
            self.term = term or next(iter(terms))
            source = terms[self.term]
        source = source.precision if isinstance(source, PathField) else source
        source = cast(PathPrecision, source.as_paths()) if isinstance(source, HasPaths) else source
        if not isinstance(source, PathPrecision):
            raise InputError(f"Expected a fit or a PathPrecision, not a {type(source).__name__}.")
        if not source.axes:
            raise InputError("The axes are not known yet. Call the precision's `setup` with a table that spans them.")
        self.precision, self.axes = source, source.axes
        self.shape = [axis.size for axis in self.axes.values()]
        self.ordered = [name for name, axis in self.axes.items() if isinstance(axis, OverTime)]
        self.variables = next((axis for axis in self.axes.values() if isinstance(axis, Variables | Species)), None)
        self.travelled = {name for summand in source.paths.summands() for name in summand.factors}
        self.places: dict[str, Graph | Vertices] = {}
        for name, axis in self.axes.items():
            if isinstance(axis, Places):
                self.places[name] = axis.graph
            elif axis.mesh is not None and name in self.travelled and axis.size == axis.mesh.n_vertices:
                self.places[name] = Vertices(axis.mesh)

    def origin(self, at: Mapping[str, object] | None) -> dict[str, int]:
        """Positions along the axes that `at` names, and along others that have a natural one: the start or middle."""
        if not isinstance(at, Mapping | None):
            raise InputError(f"`at` must map columns to values, as in {{'year': 2011}}, not {at!r}.")
        at = dict(at or {})
        columns = [name for axis in self.axes.values() for name in axis.columns]
        if unknown := [name for name in at if name not in columns]:
            raise InputError(f"`at` names '{unknown[0]}', but the axes have the columns {', '.join(columns)}.")
        origin = {}
        for name, axis in self.axes.items():
            if at.keys() & set(axis.columns):
                weights = axis.project(pd.DataFrame([at]))
                origin[name] = int(weights.indices[weights.data.argmax()])
            elif name in self.ordered or axis.size == 1:
                origin[name] = 0
            elif isinstance(vertices := self.places.get(name), Vertices):
                origin[name] = vertices.middle()
            elif name in self.places:
                if (lattice := self.places[name].lattice) is None:
                    raise InputError(
                        f"A graph has no middle. Name a place, as in at={axis.entries().iloc[0].to_dict()}."
                    )
                origin[name] = int(((lattice.cells - lattice.cells.mean(axis=0)) ** 2).sum(axis=1).argmin())
            elif name in self.travelled and axis is not self.variables:
                raise InputError(
                    f"Paths run along '{name}', so say where to start: at={axis.entries().iloc[0].to_dict()}."
                )
        return origin

    def positions(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        """Where some latent values lie along each axis."""
        return dict(zip(self.axes, np.unravel_index(cells, self.shape), strict=True))

    def reached(self, cells: np.ndarray) -> np.ndarray:
        """These latent values, and those to which a chain of paths leads from them."""
        structure = self.precision.system()[0]
        graph = sp.csr_array((np.ones(structure.nnz), (structure.cols, structure.rows)), shape=(structure.size,) * 2)
        steps = dijkstra(graph, indices=cells, unweighted=True, min_only=True)
        return np.flatnonzero(np.isfinite(steps))

    def labelled(self, positions: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """The columns that name these positions."""
        parts = [self.axes[name].entries().iloc[at].reset_index(drop=True) for name, at in positions.items()]
        return pd.concat(parts, axis=1) if parts else pd.DataFrame()

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self.precision.one.device)

    @cached_property
    def zero(self) -> ZeroParts:
        """The variables that have no variation of their own."""
        return ZeroParts("", False, ()) if self.fit is None else zero_parts(self.fit, self.term)

    @torch.no_grad()
    def estimate(self, function: Callable[[], Tensor], level: float) -> pd.DataFrame:
        """A vector that depends on the parameters, with standard errors by the delta method if the fit has them.

        An entry is empty, and a column `note` says why, if it rests on a parameter that a variance of zero leaves idle.
        """
        value, reach, fit = function(), normal_quantile(level), self.fit
        if fit is not None:
            fit.warn_unless_converged()
        se = _errors(fit, function, value) if fit is not None and fit.record.standard_errors else None
        table = pd.DataFrame(wald(value.cpu().numpy(), se, reach))
        if fit is None or not (reason := self.zero.reason(*self.zero.labels)):
            return table
        idle = [self.zero.whole or fit.record.no_se.get(name) == "no effect" for name in fit.posterior.vector.names]
        rests = _depends_on(fit, idle, function, value).cpu().numpy()
        return emptied(table, np.where(rests, reason, ""), ["estimate", *INTERVAL])


def _errors(fit: Fit, function: Callable[[], Tensor], value: Tensor) -> np.ndarray:
    """Missing where the value depends on an estimate that has no standard error.

    The covariance holds such an estimate as if it were known. A path along a field of no variance is anything but.
    """
    entries = [name in fit.record.no_se for name in fit.posterior.vector.names]
    se = fit.posterior.slopes(lambda _: function(), value).norm(dim=-1)
    return torch.where(_depends_on(fit, entries, function, value), torch.nan, se).cpu().numpy()


def _depends_on(fit: Fit, entries: list[bool], function: Callable[[], Tensor], value: Tensor) -> Tensor:
    held = copy.copy(fit.posterior)
    held.root = torch.eye(len(entries), dtype=torch.float64)[:, np.flatnonzero(entries)].to(held.root.device)
    return held.slopes(lambda _: function(), value).norm(dim=-1) > 1e-8 * value.abs()
