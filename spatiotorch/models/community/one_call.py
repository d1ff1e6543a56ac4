"""`spatiotorch.community.fit` and `model`: the keys of a config's `model` section as keywords."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

from spatiotorch.config.one_call import (
    FitKeywords,
    MeshOrSettings,
    SpeciesKeywords,
    Table,
    fitted,
    unfitted,
    with_keywords,
)
from spatiotorch.nn.model import LatentModel
from spatiotorch.results.fit import Fit


class ModelKeywords(SpeciesKeywords, total=False):
    offset: str | None
    weights: str | None
    coordinates: Sequence[str]
    crs: str | int | None
    time: str
    time_step: float
    extra_times: Sequence[Any]
    mesh: MeshOrSettings
    anisotropy: bool
    interactions: str | Mapping[str, Any]
    process_covariance: Literal["full", "diagonal", "scalar"] | Mapping[str, int]
    productivity_covariance: Literal["diagonal", "full"]
    growth: str | None
    covariates: Table | None
    movement: str | bool | Mapping[str, Any] | None


class Keywords(ModelKeywords, FitKeywords):
    pass


@with_keywords("community", Keywords)
def fit(table: Table, **keywords: Unpack[Keywords]) -> Fit:
    """Fit the dynamics of interacting species in space and time.

    It also takes every keyword of `spatiotorch.fit`, such as `reml`, `priors`, `device` and `log_dir`.

    Args:
        table: a data frame or a file's path: long, with a row for each sample and species, or wide.
        response, species: the columns of a long table that hold the values and name their species.
        responses: or the columns of a wide table, one for each species.
        species_order: the order of the species in results.
        family: a name such as "poisson", or a dict of them by species.
        formula: covariates, with coefficients for each species.
        offset, weights: expressions that are added to the predictor, and that multiply each row's log-likelihood.
        coordinates, crs: the columns of positions, and a projection if they are degrees. A `Mesh` brings its own.
        time, time_step, extra_times: the column of times, the interval between them, and unsampled times to reach.
        mesh: a `Mesh`, or a dict such as {"knots": 50}.
        anisotropy: let the range differ by direction.
        interactions: the interaction matrix, as in {"rank": 2} or {"links": ["urchin -> kelp"]}, or the name of its
            form. Its key "by" is a formula of covariates with which it changes.
        process_covariance: the covariance of the species' process errors.
        productivity_covariance: "full" lets productivity be correlated among species.
        growth: a formula of covariates of the growth rate.
        covariates: a table of the covariates of the dynamics at every time; by default the observations.
        movement: "diffusion", or a dict with any of "preference", "habitat" and "by_species".
        grid, area: the cells to predict on and the area of each, which are checked first and saved with the fit.

    Returns:
        The fit, as from a config with these keys.
    """
    return fitted("community", table, keywords)


@with_keywords("community", ModelKeywords)
def model(table: Table, **keywords: Unpack[ModelKeywords]) -> LatentModel:
    """Build the model that `fit` would fit, to add terms to and pass to `spatiotorch.fit` with the same table.

    Args:
        table, keywords: as for `fit`, without the keywords of `spatiotorch.fit`.

    Returns:
        The model, not yet set up.
    """
    return unfitted("community", table, keywords)
