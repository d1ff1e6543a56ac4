"""`spatiotorch.joint_gp.fit` and `model`: the keys of a config's `model` section as keywords."""

from collections.abc import Mapping
from typing import Any, Unpack

from spatiotorch.config.one_call import (
    FitKeywords,
    SpeciesKeywords,
    Table,
    fitted,
    unfitted,
    with_keywords,
)
from spatiotorch.nn.model import LatentModel
from spatiotorch.results.fit import Fit


class ModelKeywords(SpeciesKeywords, total=False):
    effort: str | Mapping[str, str] | None
    intercept_variance: float
    terms: Mapping[str, Mapping[str, Any]]
    correlation_prior: str | None
    scalable: bool
    starts: int | None


class Keywords(ModelKeywords, FitKeywords):
    pass


@with_keywords("joint_gp", Keywords)
def fit(table: Table, **keywords: Unpack[Keywords]) -> Fit:
    """Fit joint Gaussian processes of several species.

    It also takes every keyword of `spatiotorch.fit`, such as `reml`, `priors`, `device` and `log_dir`.

    Args:
        table: a data frame or a file's path: long, with a row for each sample and species, or wide.
        response, species: the columns of a long table that hold the values and name their species.
        responses: or the columns of a wide table, one for each species.
        species_order: the order of the species in results.
        family: a name such as "poisson", or a dict of them by species.
        formula: fixed effects beside the processes.
        effort: the column of sampling effort, or one for each species.
        intercept_variance: the prior variance of each species' intercept.
        terms: the processes by name, as in {"depth": {"inputs": ["depth"], "correlated": True}}.
        correlation_prior: the prior of the correlations among species.
        scalable: approximate the processes by basis functions and meshes, for many rows.
        starts: the number of starts from which to look for the best optimum.
        grid, area: the cells to predict on and the area of each, which are checked first and saved with the fit.

    Returns:
        The fit, as from a config with these keys.
    """
    return fitted("joint_gp", table, keywords)


@with_keywords("joint_gp", ModelKeywords)
def model(table: Table, **keywords: Unpack[ModelKeywords]) -> LatentModel:
    """Build the model that `fit` would fit, to add terms to and pass to `spatiotorch.fit` with the same table.

    Args:
        table, keywords: as for `fit`, without the keywords of `spatiotorch.fit`.

    Returns:
        The model, not yet set up.
    """
    return unfitted("joint_gp", table, keywords)
