"""Community dynamics (Thorson, Munch and Swain 2017): rank selection, the interaction matrix, stability, forecasts."""

from spatiotorch.models.community.forecast import forecast
from spatiotorch.models.community.matrix import eigenanalysis, interactions
from spatiotorch.models.community.one_call import fit, model
from spatiotorch.models.community.plots import (
    plot_covariance,
    plot_density,
    plot_eigenvectors,
    plot_interactions,
    plot_productivity,
)
from spatiotorch.models.community.selection import select_rank
from spatiotorch.models.community.simulate import simulate_community
from spatiotorch.models.community.stability import stability
from spatiotorch.nn.interactions.forms import interaction_matrix

__all__ = [
    "eigenanalysis",
    "fit",
    "forecast",
    "interaction_matrix",
    "interactions",
    "model",
    "plot_covariance",
    "plot_density",
    "plot_eigenvectors",
    "plot_interactions",
    "plot_productivity",
    "select_rank",
    "simulate_community",
    "stability",
]
