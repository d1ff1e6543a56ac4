"""Change in distribution at three scales: the trend in each cell, clusters of cells, and centres of gravity."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from spatiotorch.analysis.arguments import whole_number
from spatiotorch.analysis.distribution_metrics import Population, centres_of
from spatiotorch.analysis.positions import holds_longitudes
from spatiotorch.analysis.terms import meshes
from spatiotorch.analysis.zero_terms import emptied, zero_parts
from spatiotorch.domains.longitudes import turned_to
from spatiotorch.domains.mesh import Mesh
from spatiotorch.errors import InputError
from spatiotorch.laplace.posterior import MEMORY_MB
from spatiotorch.messages import listing
from spatiotorch.models.local_trends.field import chosen_trend, grouping_columns, trend_field
from spatiotorch.models.local_trends.medoids import nearest_medoid, partitions, silhouettes
from spatiotorch.results.fit import Fit
from spatiotorch.results.grid import NO_AREA
from spatiotorch.results.intervals import normal_quantile
from spatiotorch.results.row_arguments import Grouping, PerRow, with_grouping
from spatiotorch.tables import Levels, has_column

WHOLE = "whole grid"
# A field whose estimates are less than this share of their standard error is flat: its variance went to zero.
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
    along: PerRow | None = None,
    area: PerRow = NO_AREA,
    by: Grouping | None = None,
    breaks: Sequence[float] = (),
    max_clusters: int = 10,
    species: object = None,
    level: float = 0.95,
    memory_mb: float = MEMORY_MB,
) -> TrendSummary:
    """The analysis of Barnett, Ward and Anderson (2021) for a model with a local trend.

    Cells are partitioned around medoids on `along` and the trend, each scaled to a standard deviation of 1. The number
    of clusters has the largest mean silhouette width. A trend that is estimated as zero has no clusters: they are
    empty, and a column `note` says why.

    Args:
        along: the column or vector that plays the part of latitude; by default the mesh's second coordinate.
        by: a column of the grid that divides it into regions, or a vector with each cell's region.
        breaks: or else the values of `along` that do. A cell on a break belongs to the region above it.
        species: in a model of several, the one to summarise.
    """
    name, most = chosen_trend(fit, term), whole_number(max_clusters, "max_clusters", 1)
    fit.require_standard_errors()
    mesh, model = meshes(fit.model)[name], fit.model
    if (model.species is None) != (species is None):
        known = "" if model.species is None else listing(Levels(fit.table, model.species).labels, 25)
        raise InputError(
            f"Give `species`, one of {known}." if known else "The model has one species. Remove `species`."
        )
    if model.species is not None and isinstance(grid, pd.DataFrame):
        if has_column(grid, model.species):
            raise InputError(
                f"The grid must have one row for each cell, without '{model.species}'. Remove that column."
            )
        grid = grid.assign(**{model.species: species})
    if others := [key for key in grouping_columns(fit, name) if key != model.species]:
        raise InputError(f"The trend differs by '{others[0]}', so it has no single map to summarise. Use trend_field.")
    limits, reach = _checked(breaks, by), normal_quantile(level)
    population = Population.on(fit, grid, area, (), memory_mb)
    rows, density = population.cells, population.density
    if len(positions := population.positions(mesh.coordinates[1] if along is None else along)) > 1:
        raise InputError(f"`along` must be one column or vector, not {list(positions)}.")
    ((axis, position),) = positions.items()
    if limits and holds_longitudes(model, axis, position):
        limits = tuple(np.unique(turned_to(np.array(limits), (position.min() + position.max()) / 2)).tolist())
    regions = _between(position, axis, limits) if by is None else _regions(grid, by)[rows.origin]

    # A grid with a time column lists each cell several times.
    _, first, place = np.unique(mesh.points(rows.table), axis=0, return_index=True, return_inverse=True)
    order, place = np.argsort(first), place.reshape(-1)
    first = first[order]
    cells = trend_field(fit, rows.table.iloc[first], term=name, level=level, memory_mb=memory_mb)
    reason = zero_parts(fit, name).reason(species) or (f"'{name}' is estimated as zero" if _is_flat(cells) else "")
    labels, widths = _clustered(position[first], cells, 1 if reason else most)
    cells = cells.assign(cluster=labels, mean_density=(np.bincount(place, density) / np.bincount(place))[order])
    clusters = (
        pd.DataFrame({"cluster": labels, "position": position[first], "trend": cells["estimate"].to_numpy()})
        .groupby("cluster", as_index=False)
        .agg(cells=("trend", "size"), low=("position", "min"), high=("position", "max"), mean_trend=("trend", "mean"))
        .rename(columns={"low": "from", "high": "to"})
    )
    if reason:
        cells = emptied(cells, reason, ["cluster"])
        clusters = emptied(clusters, reason, list(clusters.columns))
        widths = emptied(widths.assign(chosen=False), reason, ["clusters"])

    def centres_in(population: Population) -> pd.DataFrame:
        found = centres_of(population, positions, reach).drop(columns="along")
        amount = pd.Series(np.nan_to_num(population.total))
        found.insert(found.shape[1] - 1, "share", amount / amount.groupby(found["time"]).transform("sum"))
        return found

    centres = centres_in(population)
    centres.insert(list(centres).index("time") + 1, "region", WHOLE)
    if regions is not None:
        cells["region"] = regions[first]
        centres = pd.concat(
            [centres, centres_in(Population.of(fit, rows.within(regions), density, memory_mb))], ignore_index=True
        )
    return TrendSummary(cells, clusters, widths, centres, axis, limits, str(model.time), mesh)


def _checked(breaks: Sequence[float], by: Grouping | None) -> tuple[float, ...]:
    limits = np.unique(np.asarray(breaks, dtype=float))
    if not np.isfinite(limits).all():
        raise InputError(f"`breaks` must be finite numbers, not {breaks}.")
    if len(limits) and by is not None:
        raise InputError("Regions come from `by` or from `breaks`. Give only one.")
    return tuple(limits.tolist())


def _regions(grid: pd.DataFrame, by: Grouping) -> pd.Categorical:
    table, names = with_grouping(by, grid, "by")
    if len(names) != 1:
        raise InputError(f"`by` must be one column or vector, not {list(names)}.")
    levels = Levels(table, *names.values())
    if WHOLE in levels.labels:
        raise InputError(f"'{WHOLE}' names the total of the regions. Rename it in '{levels.name}'.")
    return pd.Categorical.from_codes(levels.codes(table), pd.Index(levels.labels))


def _between(position: np.ndarray, along: str, breaks: tuple[float, ...]) -> pd.Categorical | None:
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


def _is_flat(trend: pd.DataFrame) -> bool:
    return bool(trend["estimate"].abs().max() <= _FLAT * trend["se"].median())


def _clustered(position: np.ndarray, trend: pd.DataFrame, most: int) -> tuple[np.ndarray, pd.DataFrame]:
    points = np.column_stack([position, trend["estimate"]])
    spread = points.std(0)
    points = (points - points.mean(0)) / np.where(spread > 0, spread, 1)
    labellings = [nearest_medoid(points, medoids) for medoids in partitions(points, most)]
    widths = silhouettes(points, labellings[1:]) if len(labellings) > 1 else np.zeros(0)
    best = 1 + int(widths.argmax()) if len(widths) else 0
    labels, counts = labellings[best], np.arange(1, len(labellings) + 1)
    rank = np.argsort(np.argsort(np.bincount(labels, position) / np.bincount(labels)))
    table = pd.DataFrame({"clusters": counts, "silhouette": [np.nan, *widths], "chosen": counts == best + 1})
    return rank[labels] + 1, table
