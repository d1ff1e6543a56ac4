"""The only classes that loading builds, under the names by which saved fits know them.

A name and its arguments are part of the saved format. Add new modules here, and never rename an entry.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

import pandas as pd

from spatiotorch import nn
from spatiotorch.domains.graph import Graph, Lattice
from spatiotorch.domains.mesh import Mesh
from spatiotorch.domains.tree import Tree
from spatiotorch.formulas.expression import Expression
from spatiotorch.formulas.formula import Formula
from spatiotorch.nn import constraints
from spatiotorch.nn.arguments import arguments_of
from spatiotorch.nn.paths import axes, operators
from spatiotorch.nn.paths.field import PathField
from spatiotorch.nn.paths.movement import Movement
from spatiotorch.nn.paths.precision import PathPrecision, Strength
from spatiotorch.nn.precisions.coefficients import Coefficients
from spatiotorch.nn.precisions.evolution import Evolution
from spatiotorch.nn.precisions.range_floor import Resolvable
from spatiotorch.nn.precisions.scaled import Scaled
from spatiotorch.nn.precisions.spline import Spline
from spatiotorch.nn.precisions.variables import Link, Variables
from spatiotorch.nn.terms.density_dependence import Lagrange, TwoStage
from spatiotorch.nn.terms.effort import Effort
from spatiotorch.nn.terms.random_coefficients import Grouped
from spatiotorch.nn.terms.smooth import Smooth
from spatiotorch.nn.terms.temporal_effect import TemporalEffect

# fmt: off
_LISTED: list[type] = [
    nn.LatentModel, nn.Parameter,
    constraints.Closed, constraints.Open, constraints.Real, constraints.Scale, Resolvable, Strength,
    # Families
    nn.Beta, nn.Binomial, nn.ByGroup, nn.DeltaGamma, nn.DeltaLognormal, nn.EncounterLognormal, nn.Exact, nn.Gamma,
    nn.Gaussian, nn.Lognormal, nn.NegativeBinomial1, nn.NegativeBinomial2, nn.Poisson, nn.PoissonLinkGamma,
    nn.PoissonLinkLognormal, nn.StudentT, nn.Tweedie,
    # Terms
    nn.BasisProcess, nn.CoregionalisedField, nn.Dynamics, nn.Field, nn.Fixed, nn.GaussianProcess, nn.Offset, Effort,
    Grouped, Lagrange, PathField, Smooth, TemporalEffect, TwoStage,
    # Precisions
    nn.AR1, nn.Anisotropy, nn.Barrier, nn.IID, nn.KnownPrecision, nn.Kronecker, nn.Matern, nn.RandomWalk, Coefficients,
    Evolution, PathPrecision, Scaled, Spline, Variables, axes.Nodes, axes.Places, axes.Steps,
    nn.NonstationaryMatern,
    # Paths
    operators.Ancestor, operators.Arrow, operators.Coefficient, operators.Diffusion, operators.Identity, operators.Lag,
    operators.Matrix, operators.Neighbours, operators.Sum, operators.Summand, Link, Movement,
    # What modules are given
    Expression, Formula, Graph, Mesh, Tree, nn.Traits,
]
# fmt: on
CLASSES = {kind.__name__: kind for kind in _LISTED}


class NeedsCodeError(Exception):
    """Something in a model cannot be saved as data. The message names it, to follow "the model has"."""


def full_name(item: Any) -> str:
    named = item if hasattr(item, "__qualname__") else type(item)
    return f"{getattr(named, '__module__', None) or '__main__'}.{named.__qualname__}".removeprefix("__main__.")


def call_of(item: Any) -> tuple[str, dict[str, Any]] | None:
    """The name of a listed class and the arguments that make `item` again. A subclass of one is not listed."""
    name = type(item).__name__
    if CLASSES.get(name) is not type(item):
        return None
    if type(item) in _ARGUMENTS:
        return name, _ARGUMENTS[type(item)](item)
    if is_dataclass(item):
        return name, {field.name: getattr(item, field.name) for field in fields(item)}
    arguments = arguments_of(item)
    return None if arguments is None else (name, arguments)


def maker(name: str) -> Callable[..., Any] | None:
    return _graph if name == "Graph" else CLASSES.get(name)


def _of_model(model: nn.LatentModel) -> dict[str, Any]:
    parts = model._by_predictor()
    terms = parts if len(parts) > 1 else next(iter(parts.values()))
    return {
        "response": model.response.text,
        "likelihood": model.likelihood,
        "terms": terms,
        "weights": None if model.weights is None else model.weights.text,
        "time": model.time,
        "species": model.species,
    }


def _of_parameter(parameter: nn.Parameter) -> dict[str, Any]:
    settings = {name: getattr(parameter, name) for name in ("constraint", "labels", "reported")}
    return {"value": parameter.value, **settings}


def _of_graph(graph: Graph) -> dict[str, Any]:
    arguments = {"adjacency": graph.adjacency, "labels": graph.labels}
    if (lattice := graph.lattice) is None:
        return arguments
    centres = pd.DataFrame(lattice.origin + lattice.cell_size * lattice.cells, columns=lattice.coordinates)
    return arguments | {"centres": centres, "cell_size": lattice.cell_size}


def _graph(adjacency: Any, labels: Any, centres: pd.DataFrame | None = None, cell_size: float | None = None) -> Graph:
    graph = Graph(adjacency, labels)
    if centres is not None:
        graph.lattice = Lattice(centres, list(centres.columns), cell_size, fill=False)
    return graph


_ARGUMENTS: dict[type, Callable[[Any], dict[str, Any]]] = {
    nn.LatentModel: _of_model,
    nn.Barrier: lambda barrier: (arguments_of(barrier) or {}) | {"land": barrier.land},
    nn.Parameter: _of_parameter,
    Expression: lambda expression: {"text": expression.text},
    Formula: lambda formula: {"text": formula.text},
    Graph: _of_graph,
    Mesh: lambda mesh: {name: getattr(mesh, name) for name in ("vertices", "triangles", "coordinates", "crs")},
    Tree: lambda tree: dict(zip(("parents", "lengths", "names"), tree._branches, strict=True), source=tree.source),
}
