"""Joint Gaussian-process models (Vanhatalo, Hartmann and Veneranta 2020): responses, correlations and scenarios."""

from spatiotorch.analysis.joint_gp.counts import predict_counts
from spatiotorch.analysis.joint_gp.description import correlations, response_curves
from spatiotorch.nn.kernels.coregionalisation import Coregionalisation
from spatiotorch.plots.joint_gp import plot_correlations, plot_counts, plot_response_curves, plot_series
from spatiotorch.simulate.joint_gp import simulate_coast

__all__ = [
    "Coregionalisation",
    "correlations",
    "plot_correlations",
    "plot_counts",
    "plot_response_curves",
    "plot_series",
    "predict_counts",
    "response_curves",
    "simulate_coast",
]
