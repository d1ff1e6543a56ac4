"""Graphical mixed models (Thorson 2025): the operators and axes that make them, their analyses and their figures."""

from spatiotorch.domains.graph import Graph
from spatiotorch.domains.tree import Tree
from spatiotorch.models.graphical.description import impute, path_table
from spatiotorch.models.graphical.effects import mean_squared_displacement, path_effects, press, pulse
from spatiotorch.models.graphical.one_call import fit, model
from spatiotorch.models.graphical.plots import plot_path_effects, plot_paths
from spatiotorch.models.graphical.selection import compare_paths
from spatiotorch.nn.paths.axes import Nodes, Places, Steps
from spatiotorch.nn.paths.field import PathField
from spatiotorch.nn.paths.movement import Movement
from spatiotorch.nn.paths.notation import arrows
from spatiotorch.nn.paths.operators import Ancestor, Arrow, Coefficient, Diffusion, Identity, Lag, Matrix, Neighbours
from spatiotorch.nn.paths.precision import PathPrecision
from spatiotorch.nn.precisions.evolution import Evolution
from spatiotorch.nn.precisions.variables import Variables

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
    "Movement",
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
    "fit",
    "impute",
    "mean_squared_displacement",
    "model",
    "path_effects",
    "path_table",
    "plot_path_effects",
    "plot_paths",
    "press",
    "pulse",
]
