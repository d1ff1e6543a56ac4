"""The range within which simultaneous paths among places die away.

On an undirected graph the mean of the neighbours, W, has the eigenvalue 1, and on a grid -1 too. With P = ρ W the
matrix I - P is singular at ρ = 1, and again and again beyond it. The likelihood has an optimum between each two such
points, at which a change has effects of any sign and size, so a step must not leap the first of them.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

from spatiotorch.nn.paths.axes import Places
from spatiotorch.nn.paths.operators import Arrow, Diffusion, Elementary, Neighbours, Summand, elements_of
from spatiotorch.nn.precisions.base import Precision


def extreme_eigenvalues(axes: Mapping[str, Precision], summands: Sequence[Summand]) -> np.ndarray:
    """Shape (modes, summands): each summand's eigenvalue for the smoothest and roughest patterns of each variable.

    There are no modes where these are not known: with a directed graph, a matrix of the user's, or no places.
    """
    modes: dict[str, list[float] | list[str]] = {}
    for name, axis in axes.items():
        operators = [summand.factors[name] for summand in summands if name in summand.factors]
        arrows = [operator for operator in operators if isinstance(operator, Arrow)]
        if operators and len(arrows) == len(operators):
            # The empty name stands for any variable without an arrow to itself.
            own = sorted({arrow.target for arrow in arrows if arrow.source == arrow.target})
            modes[name] = own if len(own) == axis.size else [*own, ""]
        elif operators and isinstance(axis, Places) and all(isinstance(op, Neighbours | Diffusion) for op in operators):
            adjacency = axis.graph.adjacency
            if not adjacency.nnz or (adjacency != adjacency.T).nnz:
                return np.zeros((0, len(summands)))
            modes[name] = [1.0] if axis.graph.lattice is None else [1.0, -1.0]
        elif operators and all(isinstance(op, Diffusion) for op in operators) and (elements := elements_of(axis)):
            root = sp.diags_array(elements.mass**-0.5)
            roughest = eigsh(root @ elements.stiffness @ root, 1, v0=np.cos(np.arange(axis.size)), tol=1e-6)[0][0]
            modes[name] = [0.0, -float(roughest) / 4]
        elif operators:
            return np.zeros((0, len(summands)))
    if not any(isinstance(axes[name], Places) or axes[name].mesh is not None for name in modes):
        return np.zeros((0, len(summands)))
    choices = (dict(zip(modes, choice, strict=True)) for choice in itertools.product(*modes.values()))
    return np.array(
        [
            [math.prod(_eigenvalue(op, axes[name], at[name]) for name, op in s.factors.items()) for s in summands]
            for at in choices
        ],
        dtype=np.float64,
    )


def _eigenvalue(operator: Elementary, axis: Precision, mode: object) -> float:
    if isinstance(operator, Arrow):
        return float(operator.source == operator.target == mode)
    assert isinstance(mode, float)
    if not isinstance(axis, Places):
        return mode
    return mode if isinstance(operator, Neighbours) else (mode - 1) / axis.graph.cell_area
