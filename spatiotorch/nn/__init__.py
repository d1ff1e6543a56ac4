"""The modules that models are made of: likelihoods, terms, precisions and parameters.
May import `domains` and what lies below it. A module knows nothing of how it is fitted."""

from spatiotorch.linalg import Pattern
from spatiotorch.nn import constraints, priors
from spatiotorch.nn.capabilities import Gompertz, HasInteractions, HasPaths, OverTime, VariesBy
from spatiotorch.nn.kernels.relatedness import Traits
from spatiotorch.nn.likelihoods.base import Likelihood
from spatiotorch.nn.likelihoods.by_group import ByGroup
from spatiotorch.nn.likelihoods.counts import NegativeBinomial1, NegativeBinomial2, Poisson
from spatiotorch.nn.likelihoods.exact import Exact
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
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.parameter import Derived, Module, Parameter
from spatiotorch.nn.precisions.anisotropy import Anisotropy
from spatiotorch.nn.precisions.barrier import Barrier
from spatiotorch.nn.precisions.base import Precision
from spatiotorch.nn.precisions.iid import IID
from spatiotorch.nn.precisions.known import KnownPrecision
from spatiotorch.nn.precisions.kronecker import Kronecker
from spatiotorch.nn.precisions.matern import Matern
from spatiotorch.nn.precisions.nonstationary import NonstationaryMatern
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
    "Gompertz",
    "HasInteractions",
    "HasPaths",
    "KnownPrecision",
    "Kronecker",
    "LatentModel",
    "Likelihood",
    "Lognormal",
    "Matern",
    "Module",
    "NegativeBinomial1",
    "NegativeBinomial2",
    "NonstationaryMatern",
    "Offset",
    "OverTime",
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
    "Traits",
    "Tweedie",
    "VariesBy",
    "constraints",
    "formula_terms",
    "priors",
]
