"""Graphical mixed models (Thorson 2025): the operators and axes that make them, their analyses and their figures."""

from spatiotorch.analysis.graphical.description import correlation_decay, impute, path_table
from spatiotorch.analysis.graphical.effects import mean_squared_displacement, path_effects, press, pulse
from spatiotorch.analysis.graphical.selection import compare_paths
from spatiotorch.domains.graph import Graph
from spatiotorch.domains.tree import Tree
from spatiotorch.nn.paths.axes import Nodes, Places, Steps
from spatiotorch.nn.paths.field import PathField
from spatiotorch.nn.paths.notation import arrows
from spatiotorch.nn.paths.operators import Ancestor, Arrow, Coefficient, Diffusion, Identity, Lag, Matrix, Neighbours
from spatiotorch.nn.paths.precision import PathPrecision
from spatiotorch.nn.precisions.evolution import Evolution
from spatiotorch.nn.precisions.variables import Variables
from spatiotorch.plots.graphical import effect_profiles, estimate_curves, estimate_surface, path_diagram

__all__ = [
    "Ancestor",
    "Arrow",
    "Coefficient",
    "Diffusion",
    "Evolution",
    "Graph",
    "Identity",
    "Lag",
    "Matrix",
    "Neighbours",
    "Nodes",
    "PathField",
    "PathPrecision",
    "Places",
    "Steps",
    "Tree",
    "Variables",
    "arrows",
    "compare_paths",
    "correlation_decay",
    "effect_profiles",
    "estimate_curves",
    "estimate_surface",
    "impute",
    "mean_squared_displacement",
    "path_diagram",
    "path_effects",
    "path_table",
    "press",
    "pulse",
]
