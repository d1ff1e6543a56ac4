"""The modules that models are made of: likelihoods, terms, precisions and parameters."""

from spatiotorch.linalg import Pattern
from spatiotorch.nn import constraints, priors
from spatiotorch.nn.likelihoods import (
    Beta,
    Binomial,
    DeltaGamma,
    DeltaLognormal,
    EncounterLognormal,
    Gamma,
    Gaussian,
    Likelihood,
    Lognormal,
    NegativeBinomial1,
    NegativeBinomial2,
    Poisson,
    PoissonLinkGamma,
    PoissonLinkLognormal,
    StudentT,
    Support,
    Tweedie,
)
from spatiotorch.nn.likelihoods.by_group import ByGroup
from spatiotorch.nn.likelihoods.exact import Exact
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.parameter import Derived, Module, Parameter
from spatiotorch.nn.precisions.anisotropy import Anisotropy
from spatiotorch.nn.precisions.barrier import Barrier
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.nn.precisions.known import KnownPrecision
from spatiotorch.nn.precisions.kronecker import Kronecker
from spatiotorch.nn.precisions.matern import Matern
from spatiotorch.nn.precisions.series import AR1, RandomWalk
from spatiotorch.nn.terms.base import Design, Penalty, Read, Start, Summaries, Term
from spatiotorch.nn.terms.coregionalised import BasisProcess, CoregionalisedField
from spatiotorch.nn.terms.dynamics import Dynamics
from spatiotorch.nn.terms.field import Field
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.nn.terms.formula import formula_terms
from spatiotorch.nn.terms.gaussian_process import GaussianProcess
from spatiotorch.nn.terms.offset import Offset

__all__ = [
    "AR1",
    "IID",
    "Anisotropy",
    "Barrier",
    "BasisProcess",
    "Beta",
    "Binomial",
    "ByGroup",
    "CoregionalisedField",
    "DeltaGamma",
    "DeltaLognormal",
    "Derived",
    "Design",
    "Dynamics",
    "EncounterLognormal",
    "Exact",
    "Field",
    "Fixed",
    "Gamma",
    "Gaussian",
    "GaussianProcess",
    "KnownPrecision",
    "Kronecker",
    "LatentModel",
    "Likelihood",
    "Lognormal",
    "Matern",
    "Module",
    "NegativeBinomial1",
    "NegativeBinomial2",
    "Offset",
    "Parameter",
    "Pattern",
    "Penalty",
    "Poisson",
    "PoissonLinkGamma",
    "PoissonLinkLognormal",
    "Precision",
    "RandomWalk",
    "Read",
    "Start",
    "StudentT",
    "Summaries",
    "Support",
    "Term",
    "Tweedie",
    "constraints",
    "formula_terms",
    "priors",
]
