"""`spatiotorch.graphical.fit` and `model`: the keys of a config's `model` section as keywords."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

from spatiotorch.config.one_call import (
    Family,
    FitKeywords,
    GridKeywords,
    Table,
    fitted,
    unfitted,
    with_keywords,
)
from spatiotorch.nn.model import LatentModel
from spatiotorch.results.fit import Fit


class ModelKeywords(GridKeywords, total=False):
    formula: str | None
    response: str | None
    responses: Sequence[str] | None
    variable: str | None
    unobserved: Sequence[str]
    family: Family
    offset: str | None
    weights: str | None
    axes: Mapping[str, Any]
    time: str | None
    paths: Mapping[str, Any]
    arrows: str | Sequence[str]
    covariance: Literal["scalar", "diagonal", "full"]


class Keywords(ModelKeywords, FitKeywords):
    pass


@with_keywords("graphical", Keywords)
def fit(table: Table, **keywords: Unpack[Keywords]) -> Fit:
    """Fit a graphical model: paths among variables, times, places or the tips of a tree.

    It also takes every keyword of `spatiotorch.fit`, such as `reml`, `priors`, `device` and `log_dir`.

    Args:
        table: a data frame or a file's path: long, with a row for each value, or wide.
        formula: the fixed effects, after any response and "~".
        response, variable: the columns of a long table that hold the values and name their variables.
        responses: or the columns of a wide table, one for each variable.
        unobserved: variables that have no data.
        family: a name such as "gaussian" or "exact", or a dict of them by variable.
        offset, weights: expressions that are added to the predictor, and that multiply each row's log-likelihood.
        axes: by column: "ordered", "unordered", a `Tree`, `Graph` or `Mesh`, or a dict of an axis's keys.
        time: the ordered axis along which arrows lag.
        paths: the paths along the axes, by name, as in {"rho": {"year": "lag"}}.
        arrows: the arrows among variables, one to a line.
        covariance: that of the variables' exogenous variation.
        grid, area: the cells to predict on and the area of each, which are checked first and saved with the fit.

    Returns:
        The fit, as from a config with these keys.
    """
    return fitted("graphical", table, keywords)


@with_keywords("graphical", ModelKeywords)
def model(table: Table, **keywords: Unpack[ModelKeywords]) -> LatentModel:
    """Build the model that `fit` would fit, to add terms to and pass to `spatiotorch.fit` with the same table.

    Args:
        table, keywords: as for `fit`, without the keywords of `spatiotorch.fit`.

    Returns:
        The model, not yet set up.
    """
    return unfitted("graphical", table, keywords)
