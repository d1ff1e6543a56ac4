"""Change in distribution at three scales: the trend in each cell, clusters of cells, and centres of gravity."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from spatiotorch.analysis.arguments import whole_number
from spatiotorch.analysis.distribution_metrics import centre_of_gravity, positions_along
from spatiotorch.analysis.terms import meshes
from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError
from spatiotorch.laplace.posterior import MEMORY_MB
from spatiotorch.models.local_trends.field import chosen_trend, trend_field
from spatiotorch.models.local_trends.medoids import nearest_medoid, partitions, silhouettes
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import Cells
from spatiotorch.tables import Levels, column

WHOLE = "whole grid"
# A field whose estimates vary by less than this share of their standard error is flat: its variance went to zero.
_FLAT = 0.01


@dataclass(frozen=True)
class TrendSummary:
    """
    Attributes:
        cells: each cell's coordinates, its trend as `trend_field` gives it, its `cluster`, its `mean_density` over the
            times, and its `region` if there are regions.
        clusters: each `cluster`, numbered from 1 along `along`, with its number of `cells`, its extent `from` and `to`,
            and the `mean_trend` of its cells.
        silhouettes: each number of `clusters` that was tried, its mean `silhouette` width, and whether it was `chosen`.
        centres: the centre of gravity along `along` by `time` and `region`, the "whole grid" first, with the region's
            `share` of the population.
    """

    cells: pd.DataFrame
    clusters: pd.DataFrame
    silhouettes: pd.DataFrame
    centres: pd.DataFrame
    along: str
    breaks: tuple[float, ...]
    time: str
    mesh: Mesh


def summarise_trends(
    fit: Fit,
    grid: pd.DataFrame,
    *,
    term: str | None = None,
    along: str | None = None,
    area: str | float = 1,
    by: str | None = None,
    breaks: Sequence[float] = (),
    max_clusters: int = 10,
    level: float = 0.95,
    memory_mb: float = MEMORY_MB,
) -> TrendSummary:
    """The analysis of Barnett, Ward and Anderson (2021) for a model with a local trend.

    Cells are partitioned around medoids on `along` and the trend, each scaled to a standard deviation of 1. The number
    of clusters has the largest mean silhouette width, or is 1 if the trend's variance was estimated as zero.

    Args:
        along: the column of the grid that plays the part of latitude; by default the mesh's second coordinate.
        by: a column of the grid that divides it into regions.
        breaks: or else the values of `along` that do. A cell on a break belongs to the region above it.
    """
    name, most = chosen_trend(fit, term), whole_number(max_clusters, "max_clusters", 1)
    fit.require_standard_errors()
    mesh, model = meshes(fit.model)[name], fit.model
    if model.species is not None:
        raise InputError("Local trends are summarised for one species at a time. Fit a model to each.")
    along, limits = along or mesh.coordinates[1], _checked(breaks, by)
    rows = Cells.from_grid(model, fit.table, grid, area)
    position = positions_along(model, grid, rows.table, along)[along]
    regions = _regions(rows.table, position, along, by, limits)

    # A grid with a time column lists each cell several times.
    _, first, place = np.unique(mesh.points(rows.table), axis=0, return_index=True, return_inverse=True)
    order, place = np.argsort(first), place.reshape(-1)
    first = first[order]
    cells = trend_field(fit, rows.table.iloc[first], term=name, level=level, memory_mb=memory_mb)
    labels, widths = _clustered(position[first], cells, most)
    density = fit.predict(rows.table, offset=False, memory_mb=memory_mb)["estimate"].to_numpy()
    cells = cells.assign(cluster=labels, mean_density=(np.bincount(place, density) / np.bincount(place))[order])
    clusters = (
        pd.DataFrame({"cluster": labels, "position": position[first], "trend": cells["estimate"].to_numpy()})
        .groupby("cluster", as_index=False)
        .agg(cells=("trend", "size"), low=("position", "min"), high=("position", "max"), mean_trend=("trend", "mean"))
        .rename(columns={"low": "from", "high": "to"})
    )

    def centres_by(*keys: str) -> pd.DataFrame:
        # In columns of their own, so that expressions keep the constants of the grid and no name can clash.
        table = rows.table.assign(area_=rows.area, along_=position, region_=regions)
        found = centre_of_gravity(fit, table, along="along_", area="area_", by=keys, level=level, memory_mb=memory_mb)
        codes = Cells.from_grid(model, fit.table, table, by=keys).codes
        amount = pd.Series(np.bincount(codes, rows.area * density))
        found.insert(found.shape[1] - 1, "share", amount / amount.groupby(found["time"]).transform("sum"))
        return found.drop(columns="along").rename(columns={"region_": "region"})

    centres = centres_by()
    centres.insert(1, "region", WHOLE)
    if regions is not None:
        cells["region"] = regions[first]
        centres = pd.concat([centres, centres_by("region_")], ignore_index=True)
    return TrendSummary(cells, clusters, widths, centres, along, limits, str(model.time), mesh)


def _checked(breaks: Sequence[float], by: str | None) -> tuple[float, ...]:
    limits = np.unique(np.asarray(breaks, dtype=float))
    if not np.isfinite(limits).all():
        raise InputError(f"`breaks` must be finite numbers, not {breaks}.")
    if len(limits) and by is not None:
        raise InputError("Regions come from `by` or from `breaks`. Give only one.")
    return tuple(limits.tolist())


def _regions(
    table: pd.DataFrame, position: np.ndarray, along: str, by: str | None, breaks: tuple[float, ...]
) -> pd.Categorical | None:
    if by is not None:
        levels = Levels(table, by)
        if WHOLE in levels.labels:
            raise InputError(f"'{WHOLE}' names the total of the regions. Rename it in '{column(table, by).name}'.")
        return pd.Categorical.from_codes(levels.codes(table), pd.Index(levels.labels))
    if not breaks:
        return None
    if breaks[0] <= position.min() or breaks[-1] > position.max():
        raise InputError(
            f"The breaks {list(breaks)} must lie within the grid, whose '{along}' runs from {position.min():g} to "
            f"{position.max():g}. Give them in the same units."
        )
    between = [f"{low:.10g} to {high:.10g}" for low, high in pairwise(breaks)]
    names = [f"below {breaks[0]:.10g}", *between, f"{breaks[-1]:.10g} and above"]
    return pd.Categorical.from_codes(np.searchsorted(breaks, position, side="right"), pd.Index(names))


def _clustered(position: np.ndarray, trend: pd.DataFrame, most: int) -> tuple[np.ndarray, pd.DataFrame]:
    points = np.column_stack([position, trend["estimate"]])
    spread = points.std(0)
    flat = spread[1] <= _FLAT * trend["se"].median()
    points = (points - points.mean(0)) / np.where(spread > 0, spread, 1)
    labellings = [nearest_medoid(points, medoids) for medoids in partitions(points, 1 if flat else most)]
    widths = silhouettes(points, labellings[1:]) if len(labellings) > 1 else np.zeros(0)
    best = 1 + int(widths.argmax()) if len(widths) else 0
    labels, counts = labellings[best], np.arange(1, len(labellings) + 1)
    rank = np.argsort(np.argsort(np.bincount(labels, position) / np.bincount(labels)))
    table = pd.DataFrame({"clusters": counts, "silhouette": [np.nan, *widths], "chosen": counts == best + 1})
    return rank[labels] + 1, table
