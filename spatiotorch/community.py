"""Community dynamics (Thorson, Munch and Swain 2017): rank selection, the interaction matrix, stability, forecasts."""

from spatiotorch.analysis.community.forecast import forecast
from spatiotorch.analysis.community.matrix import eigenanalysis, interactions
from spatiotorch.analysis.community.selection import select_rank
from spatiotorch.analysis.community.stability import stability
from spatiotorch.nn.interactions.forms import interaction_matrix
from spatiotorch.plots.community import (
    plot_covariance,
    plot_density,
    plot_eigenvectors,
    plot_interactions,
    plot_productivity,
)
from spatiotorch.simulate.community import simulate_community

__all__ = [
    "eigenanalysis",
    "forecast",
    "interaction_matrix",
    "interactions",
    "plot_covariance",
    "plot_density",
    "plot_eigenvectors",
    "plot_interactions",
    "plot_productivity",
    "select_rank",
    "simulate_community",
    "stability",
]
