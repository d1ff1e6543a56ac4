"""Density dependence (Thorson 2022): how local density responds to the abundance of the whole population."""

from spatiotorch.analysis.density_dependence.projection import area_abundance, project
from spatiotorch.analysis.density_dependence.response import abundance_series, response_correlation, response_field
from spatiotorch.models.density_dependence import add_to
from spatiotorch.plots.density_dependence import area_panels, projection_panels, response_panels
from spatiotorch.simulate.movement import simulate_movement

__all__ = [
    "abundance_series",
    "add_to",
    "area_abundance",
    "area_panels",
    "project",
    "projection_panels",
    "response_correlation",
    "response_field",
    "response_panels",
    "simulate_movement",
]
