"""The families by the names that configs use."""

import difflib
import inspect
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from spatiotorch.errors import InputError
from spatiotorch.nn.likelihoods.base import Likelihood
from spatiotorch.nn.likelihoods.counts import NegativeBinomial1, NegativeBinomial2, Poisson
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
from spatiotorch.nn.likelihoods.tweedie import Tweedie

FAMILIES: Mapping[str, type[Likelihood]] = MappingProxyType(
    {
        "tweedie": Tweedie,
        "gaussian": Gaussian,
        "poisson": Poisson,
        "binomial": Binomial,
        "nbinom1": NegativeBinomial1,
        "nbinom2": NegativeBinomial2,
        "gamma": Gamma,
        "lognormal": Lognormal,
        "student_t": StudentT,
        "beta": Beta,
        "delta_gamma": DeltaGamma,
        "delta_lognormal": DeltaLognormal,
        "poisson_link_gamma": PoissonLinkGamma,
        "poisson_link_lognormal": PoissonLinkLognormal,
        "encounter_lognormal": EncounterLognormal,
    }
)


def family(name: str, **options: Any) -> Likelihood:
    """A new likelihood from its config name, such as `family("binomial", trials="hooks")`."""
    if not isinstance(name, str) or name not in FAMILIES:
        close = difflib.get_close_matches(str(name).lower(), FAMILIES, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(f"There is no family {name!r}.{hint} The families are {', '.join(FAMILIES)}.")
    kind = FAMILIES[name]
    accepted = [key for key, entry in inspect.signature(kind).parameters.items() if entry.default is not entry.empty]
    if unknown := [key for key in options if key not in accepted]:
        takes = f"It takes {', '.join(accepted)}" if accepted else "It takes none"
        raise InputError(f"The {name} family has no option {unknown[0]!r}. {takes}; parameters are fixed by name.")
    return kind(**options)
