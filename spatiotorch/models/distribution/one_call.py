"""`spatiotorch.distribution.fit` and `model`: the keys of a config's `model` section as keywords."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

from spatiotorch.config.one_call import (
    Family,
    FitKeywords,
    GridKeywords,
    MeshOrSettings,
    Table,
    fitted,
    unfitted,
    with_keywords,
)
from spatiotorch.nn.model import LatentModel
from spatiotorch.results.fit import Fit


class ModelKeywords(GridKeywords, total=False):
    formula: str
    family: Family
    offset: str | None
    weights: str | None
    coordinates: Sequence[str]
    crs: str | int | None
    time: str | None
    time_step: float
    extra_times: Sequence[Any]
    mesh: MeshOrSettings | None
    anisotropy: bool
    spatial: bool
    spatiotemporal: Literal["none", "iid", "ar1", "random_walk"] | None
    spatially_varying: Sequence[str] | Mapping[str, str]
    share_range: bool
    time_varying: Sequence[str] | Mapping[str, str]
    time_varying_process: Literal["iid", "ar1", "random_walk"]
    random_intercepts: Sequence[str]
    random_slopes: Mapping[str, Sequence[str]]
    parts: Mapping[str, Mapping[str, Any]]
    local_trends: Mapping[str, Any] | None
    density_dependence: str | Mapping[str, Any] | None


class Keywords(ModelKeywords, FitKeywords):
    pass


@with_keywords("distribution", Keywords)
def fit(table: Table, **keywords: Unpack[Keywords]) -> Fit:
    """Fit a species distribution model, as sdmTMB does.

    It also takes every keyword of `spatiotorch.fit`, such as `reml`, `priors`, `device` and `log_dir`.

    Args:
        table: a data frame or a file's path: one row for each sample.
        formula: the response and the fixed effects, smooths and random effects, as in "catch ~ 0 + C(year) + s(depth)".
        family: a name such as "tweedie", or a dict with `name` and the family's options.
        offset: an expression that is added to the predictor, such as "log(effort)".
        weights: an expression that multiplies each row's log-likelihood.
        coordinates, crs: the columns of positions, and a projection if they are degrees. A `Mesh` brings its own.
        time, time_step, extra_times: the column of times, the interval between them, and unsampled times to reach.
        mesh: a `Mesh`, or a dict such as {"cutoff": 10}.
        anisotropy: let the range differ by direction.
        spatial: whether there is a field that does not change with time.
        spatiotemporal: how the field of each time depends on the one before.
        spatially_varying: covariates whose coefficients are spatial fields.
        share_range: whether the spatial and spatio-temporal fields have one range.
        time_varying, time_varying_process: covariates whose coefficients change with time, and how.
        random_intercepts, random_slopes: grouping columns, and the covariates whose slopes vary by each.
        parts: for a family with two predictors, the settings that differ in each.
        local_trends: how a report summarises a local trend.
        density_dependence: the method of a response to the population's abundance.
        grid, area: the cells to predict on and the area of each, which are checked first and saved with the fit.

    Returns:
        The fit, as from a config with these keys.
    """
    return fitted("distribution", table, keywords)


@with_keywords("distribution", ModelKeywords)
def model(table: Table, **keywords: Unpack[ModelKeywords]) -> LatentModel:
    """Build the model that `fit` would fit, to add terms to and pass to `spatiotorch.fit` with the same table.

    Args:
        table, keywords: as for `fit`, without the keywords of `spatiotorch.fit`.

    Returns:
        The model, not yet set up.
    """
    return unfitted("distribution", table, keywords)
