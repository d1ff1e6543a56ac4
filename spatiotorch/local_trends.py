"""Local trends in density (Barnett, Ward and Anderson 2021): the trend field, its clusters and centres of gravity."""

from spatiotorch.models.local_trends.field import trend_field
from spatiotorch.models.local_trends.plots import plot_trends
from spatiotorch.models.local_trends.summary import summarise_trends

__all__ = ["plot_trends", "summarise_trends", "trend_field"]
