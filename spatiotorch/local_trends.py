"""Local trends in density (Barnett, Ward and Anderson 2021): the trend field, its clusters and centres of gravity."""

from spatiotorch.analysis.local_trends.field import trend_field
from spatiotorch.analysis.local_trends.summary import summarise_trends
from spatiotorch.plots.local_trends import plot_trends

__all__ = ["plot_trends", "summarise_trends", "trend_field"]
