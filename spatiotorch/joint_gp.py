"""Joint Gaussian-process models (Vanhatalo, Hartmann and Veneranta 2020): responses, correlations and scenarios."""

from spatiotorch.models.joint_gp.counts import predict_counts
from spatiotorch.models.joint_gp.description import correlations, response_curves
from spatiotorch.models.joint_gp.one_call import fit, model
from spatiotorch.models.joint_gp.plots import plot_correlations, plot_counts, plot_response_curves, plot_series
from spatiotorch.models.joint_gp.simulate import simulate_coast
from spatiotorch.nn.kernels.coregionalisation import Coregionalisation

__all__ = [
    "Coregionalisation",
    "correlations",
    "fit",
    "model",
    "plot_correlations",
    "plot_counts",
    "plot_response_curves",
    "plot_series",
    "predict_counts",
    "response_curves",
    "simulate_coast",
]
