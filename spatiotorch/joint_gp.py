"""Joint Gaussian-process models (Vanhatalo, Hartmann and Veneranta 2020): responses, correlations and scenarios."""

from spatiotorch.analysis.joint_gp.counts import predict_counts
from spatiotorch.analysis.joint_gp.description import correlations, response_curves
from spatiotorch.nn.kernels.coregionalisation import Coregionalisation
from spatiotorch.plots.joint_gp import correlation_figure, count_maps, response_figure, series_figure
from spatiotorch.simulate.joint_gp import simulate_coast

__all__ = [
    "Coregionalisation",
    "correlation_figure",
    "correlations",
    "count_maps",
    "predict_counts",
    "response_curves",
    "response_figure",
    "series_figure",
    "simulate_coast",
]
