"""Community dynamics (Thorson, Munch and Swain 2017): rank selection, the interaction matrix, stability, forecasts."""

from spatiotorch.analysis.community.forecast import forecast
from spatiotorch.analysis.community.matrix import Eigenanalysis, eigenanalysis, interactions
from spatiotorch.analysis.community.selection import RankSelection, select_rank
from spatiotorch.analysis.community.stability import Stability, stability
from spatiotorch.nn.interactions.covariance import ProcessCovariance
from spatiotorch.nn.interactions.forms import interaction_matrix
from spatiotorch.plots.community import (
    covariance_figure,
    density_maps,
    eigenvector_figure,
    interaction_figure,
    productivity_maps,
)
from spatiotorch.simulate.community import SimulatedCommunity, simulate_community

__all__ = [
    "Eigenanalysis",
    "ProcessCovariance",
    "RankSelection",
    "SimulatedCommunity",
    "Stability",
    "covariance_figure",
    "density_maps",
    "eigenanalysis",
    "eigenvector_figure",
    "forecast",
    "interaction_figure",
    "interaction_matrix",
    "interactions",
    "productivity_maps",
    "select_rank",
    "simulate_community",
    "stability",
]
