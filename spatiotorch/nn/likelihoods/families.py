"""The families by the names that configs use."""

import difflib
import inspect
from collections.abc import Mapping
from typing import Any

from spatiotorch.errors import InputError
from spatiotorch.nn.likelihoods import counts, gaussian_student, hurdle, positive, proportions, tweedie
from spatiotorch.nn.likelihoods.base import Likelihood

FAMILIES: Mapping[str, type[Likelihood]] = {
    "tweedie": tweedie.Tweedie,
    "gaussian": gaussian_student.Gaussian,
    "poisson": counts.Poisson,
    "binomial": proportions.Binomial,
    "nbinom1": counts.NegativeBinomial1,
    "nbinom2": counts.NegativeBinomial2,
    "gamma": positive.Gamma,
    "lognormal": positive.Lognormal,
    "student_t": gaussian_student.StudentT,
    "beta": proportions.Beta,
    "delta_gamma": hurdle.DeltaGamma,
    "delta_lognormal": hurdle.DeltaLognormal,
    "poisson_link_gamma": hurdle.PoissonLinkGamma,
    "poisson_link_lognormal": hurdle.PoissonLinkLognormal,
    "encounter_lognormal": hurdle.EncounterLognormal,
}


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
