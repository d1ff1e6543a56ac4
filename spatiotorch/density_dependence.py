"""Density dependence (Thorson 2022): how local density responds to the abundance of the whole population."""

from spatiotorch.analysis.density_dependence.projection import area_abundance, project
from spatiotorch.analysis.density_dependence.response import abundance_series, response_correlation, response_field
from spatiotorch.models.density_dependence import with_response
from spatiotorch.plots.density_dependence import plot_area_abundance, plot_projection, plot_response_field
from spatiotorch.simulate.movement import simulate_movement

__all__ = [
    "abundance_series",
    "area_abundance",
    "plot_area_abundance",
    "plot_projection",
    "plot_response_field",
    "project",
    "response_correlation",
    "response_field",
    "simulate_movement",
    "with_response",
]
