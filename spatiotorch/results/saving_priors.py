"""Priors as `{name: arguments}`: the library's own, and those of torch and GPyTorch in the fixed lists below."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import torch
from torch import distributions

from spatiotorch.nn import priors
from spatiotorch.nn.interactions.base import Interactions
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.torch_priors import TorchPrior
from spatiotorch.results.saving_classes import NeedsCodeError, full_name

PRIORS = {name: kind for name, kind in vars(priors).items() if dataclasses.is_dataclass(kind) and name[0] != "_"}

# Each class's arguments, which it also has as attributes.
_TORCH = {
    **dict.fromkeys(["Normal", "LogNormal", "Cauchy", "Laplace", "Gumbel"], ("loc", "scale")),
    **dict.fromkeys(["HalfNormal", "HalfCauchy"], ("scale",)),
    **dict.fromkeys(["Gamma", "InverseGamma"], ("concentration", "rate")),
    **dict.fromkeys(["Beta", "Kumaraswamy"], ("concentration1", "concentration0")),
    **dict.fromkeys(["ExpTransform", "SigmoidTransform", "SoftplusTransform", "TanhTransform"], ()),
    "AffineTransform": ("loc", "scale"),
    "Categorical": ("probs",),
    "Chi2": ("df",),
    "ComposeTransform": ("parts",),
    "ContinuousBernoulli": ("probs",),
    "Dirichlet": ("concentration",),
    "Exponential": ("rate",),
    "FisherSnedecor": ("df1", "df2"),
    "GeneralizedPareto": ("loc", "scale", "concentration"),
    "Independent": ("base_distribution", "reinterpreted_batch_ndims"),
    "LowRankMultivariateNormal": ("loc", "cov_factor", "cov_diag"),
    "MixtureSameFamily": ("mixture_distribution", "component_distribution"),
    "MultivariateNormal": ("loc", "scale_tril"),
    "Pareto": ("scale", "alpha"),
    "PowerTransform": ("exponent",),
    "StudentT": ("df", "loc", "scale"),
    "TransformedDistribution": ("base_distribution", "transforms"),
    "Uniform": ("low", "high"),
    "VonMises": ("loc", "concentration"),
    "Weibull": ("scale", "concentration"),
}
_GPYTORCH = {
    **{f"{n}Prior": _TORCH[n] for n in ("Normal", "LogNormal", "HalfNormal", "HalfCauchy", "Gamma")},
    "HorseshoePrior": ("scale",),
    "MultivariateNormalPrior": ("loc", "scale_tril"),
    "SmoothedBoxPrior": ("a", "b", "sigma"),
    "UniformPrior": ("a", "b"),
}
_ATTRIBUTES = {"base_distribution": "base_dist", "a": "low", "b": "high"}


def pack_priors(model: LatentModel) -> list[dict[str, Any]]:
    """Those that are data. A user's function is code, and must come with the model that the fit is loaded into."""
    return [
        {"parameter": path, "entry": entry, "prior": pack_prior(prior)}
        for path, entry, prior in each_prior(model)
        if is_data(prior)
    ]


def restore_priors(model: LatentModel, packed: list[dict[str, Any]]) -> None:
    for saved in packed:
        parameter = model.get_submodule(model.current_key(saved["parameter"]))
        if not isinstance(parameter, Parameter | Interactions):
            raise ValueError(f"'{saved['parameter']}' has a prior but is no parameter")
        parameter.priors[saved["entry"]] = unpack_prior(saved["prior"])


def each_prior(model: LatentModel) -> Iterator[tuple[str, int | None, Any]]:
    for path, module in model.named_modules():
        if isinstance(module, Parameter | Interactions):
            yield from ((path, entry, prior) for entry, prior in list(module.priors.items()))


def is_data(prior: Any) -> bool:
    try:
        pack_prior(prior)
    except NeedsCodeError:
        return False
    return True


def pack_prior(prior: Any) -> dict[str, Any]:
    prior = prior.distribution if isinstance(prior, TorchPrior) else prior
    kind, name = type(prior), type(prior).__name__
    if kind is priors.ByEntry:
        return {name: {"priors": list(map(pack_prior, prior.priors))}}
    if PRIORS.get(name) is kind:
        given = {field.name: getattr(prior, field.name) for field in dataclasses.fields(prior)}
        return {name: {key: pack_prior(value) if callable(value) else float(value) for key, value in given.items()}}
    library = kind.__module__.partition(".")[0]
    names = {"torch": _TORCH, "gpytorch": _GPYTORCH}.get(library, {}).get(name)
    if names is None or _outside_class(library, name) is not kind or getattr(prior, "_transform", None) is not None:
        raise NeedsCodeError(f"the prior {full_name(prior)}")
    values = {key: getattr(prior, key if hasattr(prior, key) else _ATTRIBUTES[key]) for key in names}
    return {f"{library}.{name}": {key: _pack_argument(value) for key, value in values.items()}}


def unpack_prior(packed: dict[str, Any]) -> Any:
    ((label, arguments),) = packed.items()
    library, _, name = label.rpartition(".")
    listed: dict[str, Any] = {"": PRIORS, "torch": _TORCH, "gpytorch": _GPYTORCH}
    if name not in listed.get(library, ()):
        raise LookupError(f"there is no prior '{label}'")
    if library:
        return _outside_class(library, name)(**{key: _unpack_argument(key, value) for key, value in arguments.items()})
    kind: Any = PRIORS[name]
    if kind is priors.ByEntry:
        return kind(tuple(map(unpack_prior, arguments["priors"])))
    return kind(**{key: unpack_prior(value) if isinstance(value, dict) else value for key, value in arguments.items()})


def _outside_class(library: str, name: str) -> Any:
    if library == "torch":
        return getattr(distributions, name)
    from spatiotorch.nn.kernels.library import gpytorch

    return getattr(gpytorch.priors, name)


def _pack_argument(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.tolist()
    if isinstance(value, list):
        return list(map(pack_prior, value))
    return value if isinstance(value, int | float) else pack_prior(value)


def _unpack_argument(name: str, value: Any) -> Any:
    if name in ("transforms", "parts"):
        return list(map(unpack_prior, value))
    if name == "reinterpreted_batch_ndims":
        return value
    return unpack_prior(value) if isinstance(value, dict) else torch.tensor(value, dtype=torch.float64)
