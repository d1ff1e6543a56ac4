"""Observation families: the distribution of a response given one or two linear predictors."""

from spatiotorch.nn.likelihoods.base import Likelihood
from spatiotorch.nn.likelihoods.by_group import ByGroup
from spatiotorch.nn.likelihoods.counts import NegativeBinomial1, NegativeBinomial2, Poisson
from spatiotorch.nn.likelihoods.families import FAMILIES, family
from spatiotorch.nn.likelihoods.gaussian_student import Gaussian, StudentT
from spatiotorch.nn.likelihoods.hurdle import (
    DeltaGamma,
    DeltaLognormal,
    EncounterLognormal,
    PoissonLinkGamma,
    PoissonLinkLognormal,
)
from spatiotorch.nn.likelihoods.positive import Gamma, Lognormal
from spatiotorch.nn.likelihoods.proportions import Beta, Binomial
from spatiotorch.nn.likelihoods.support import Support
from spatiotorch.nn.likelihoods.tweedie import Tweedie

__all__ = [
    "FAMILIES",
    "Beta",
    "Binomial",
    "ByGroup",
    "DeltaGamma",
    "DeltaLognormal",
    "EncounterLognormal",
    "Gamma",
    "Gaussian",
    "Likelihood",
    "Lognormal",
    "NegativeBinomial1",
    "NegativeBinomial2",
    "Poisson",
    "PoissonLinkGamma",
    "PoissonLinkLognormal",
    "StudentT",
    "Support",
    "Tweedie",
    "family",
]
