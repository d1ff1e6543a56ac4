"""Figures for any model. Each function returns a `matplotlib.figure.Figure`: call its `savefig`.
May import `analysis` and what lies below it, but no model type."""

from spatiotorch.plots.curves import area_series, centre_series, effect_curves, index_series, residual_qq
from spatiotorch.plots.model_maps import field_map, mesh_map, prediction_map, residual_map
from spatiotorch.plots.overlays import add_land

__all__ = [
    "add_land",
    "area_series",
    "centre_series",
    "effect_curves",
    "field_map",
    "index_series",
    "mesh_map",
    "prediction_map",
    "residual_map",
    "residual_qq",
]
