"""Whether Poisson or binomial counts vary more from row to row than a smooth, scalable process lets them.

An exact process can take such variation up with a very short length-scale. A basis or a mesh cannot, and these families
have no dispersion, so the standard errors come out too small. If the model holds, a residual r = y - E y at the mode
has a variance of about v (1 - h), for the family's variance v and the leverage h = v var(f). The test is of

    Σ r² / (v + 1)    against    Σ v (1 - h) / (v + 1),

which is Pearson's but for the 1: that keeps a single count where next to none was expected from deciding it.
"""

import math
import warnings

import pandas as pd
import torch
from torch import Tensor

from spatiotorch.errors import SpatiotorchWarning
from spatiotorch.laplace.posterior import Posterior
from spatiotorch.nn.likelihoods.by_group import ByGroup
from spatiotorch.nn.likelihoods.counts import Poisson
from spatiotorch.nn.likelihoods.proportions import Binomial
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.terms.coregionalised import CoregionalisedTerm
from spatiotorch.results.record import Check
from spatiotorch.tables import Levels

# The excess must both matter (standard errors are then a fifth too small) and be beyond chance, in standard deviations.
MOST_RATIO = 1.5
MOST_DEVIATIONS = 4.0


def overdispersion_checks(posterior: Posterior, table: pd.DataFrame) -> list[Check]:
    """A note, which is also given as a warning, if a model with scalable processes has such counts."""
    if not any(isinstance(term, CoregionalisedTerm) for term in posterior.model.terms):
        return []
    found = [
        f"{name} ({ratio:.1f} times)"
        for name, (ratio, deviations) in excess_variance(posterior, table).items()
        if ratio > MOST_RATIO and deviations > MOST_DEVIATIONS
    ]
    if not found:
        return []
    message = (
        f"The counts of {', '.join(found)} vary more than their Poisson or binomial family allows. A basis or a mesh "
        "cannot follow variation from site to site, so the intervals are too narrow. Add any covariate that is missing "
        "or a `categorical` term of a column that names each site, or use nbinom2 in place of poisson."
    )
    warnings.warn(message, SpatiotorchWarning, stacklevel=4)
    return [Check("overdispersion", "note", message)]


@torch.no_grad()
def excess_variance(posterior: Posterior, table: pd.DataFrame) -> dict[str, tuple[float, float]]:
    """For each Poisson or binomial species, the ratio of the two sums and their difference in standard deviations."""
    model = posterior.model
    if not (groups := _without_dispersion(model, table)):
        return {}
    data = model.observe(table)
    mode, spread = posterior.predictors(table, uncertainty="latent")
    assert spread is not None
    mean, variance = (
        moment(mode[:, 0], **data.extras) for moment in (model.likelihood.mean, model.likelihood.variance)
    )
    weights = torch.ones_like(mean) if data.weights is None else data.weights
    left = (1 - weights * variance * spread[:, 0, 0]).clamp(0, 1)
    # The last is a bound on the variance of r², since neither family has a fourth cumulant above v.
    parts = torch.stack(
        [(data.y - mean).square(), variance * left, (2 * variance + 1) * variance * left / (variance + 1)]
    )
    parts = (parts / (variance + 1)).cpu()
    results = {}
    for name, rows in groups.items():
        seen, expected, scatter = parts[:, rows & (weights > 0).cpu()].sum(1).tolist()
        if expected > 0:
            results[name] = seen / expected, (seen - expected) / math.sqrt(scatter)
    return results


def _without_dispersion(model: LatentModel, table: pd.DataFrame) -> dict[str, Tensor]:
    """Which rows are Poisson or binomial, by species."""
    likelihood, chosen = model.likelihood, torch.ones(len(table), dtype=torch.bool)
    if isinstance(likelihood, ByGroup):
        is_rigid = torch.tensor([isinstance(member, Poisson | Binomial) for member in likelihood.members])
        chosen = is_rigid[likelihood.extras(table)["group"]]
    elif not isinstance(likelihood, Poisson | Binomial):
        return {}
    groups = {model.response.text: chosen}
    if model.species is not None:
        species = Levels(table, model.species)
        codes = torch.tensor(species.codes(table))
        groups = {name: chosen & (codes == code) for code, name in enumerate(species.labels)}
    return {name: rows for name, rows in groups.items() if rows.any()}
