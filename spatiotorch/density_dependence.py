"""Density dependence (Thorson 2022): how local density responds to the abundance of the whole population."""

from spatiotorch.models.density_dependence.plots import plot_area_abundance, plot_projection, plot_response_field
from spatiotorch.models.density_dependence.projection import area_abundance, project
from spatiotorch.models.density_dependence.recipe import with_response
from spatiotorch.models.density_dependence.response import abundance_series, response_correlation, response_field
from spatiotorch.models.density_dependence.simulate import simulate_movement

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
