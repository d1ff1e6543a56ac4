"""Priors: each maps a tensor on a parameter's natural scale to its normalised log density, entry by entry.

Outside its support a prior gives -inf and a zero gradient, never NaN. Any function of that form is a prior too, and so
is a `torch.distributions` object.
"""

import dataclasses
import difflib
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, final

import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.nn.parameter import LogDensity
from spatiotorch.nn.torch_priors import as_prior

__all__ = [
    "Beta",
    "Exponential",
    "Gamma",
    "HalfNormal",
    "HalfStudentT",
    "LogNormal",
    "Normal",
    "PCRange",
    "PCSd",
    "Reciprocal",
]

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_ANY, _POSITIVE, _PROBABILITY = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)
_IN_WORDS = {_ANY: "a finite number", _POSITIVE: "a number above zero", _PROBABILITY: "strictly between 0 and 1"}


@dataclass(frozen=True)
class _Prior(ABC):
    """A named distribution. Its arguments are positive numbers, unless `_limits` says otherwise."""

    _limits: ClassVar[Mapping[str, tuple[float, float]]] = {}

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, limits = getattr(self, field.name), self._limits.get(field.name, _POSITIVE)
            if isinstance(value, bool) or not isinstance(value, Real) or not limits[0] < float(value) < limits[1]:
                kind = type(self).__name__
                raise InputError(f"`{field.name}` of a {kind} prior must be {_IN_WORDS[limits]}, but is {value!r}.")

    @abstractmethod
    def __call__(self, value: Tensor) -> Tensor: ...


def _within(inside: Tensor, value: Tensor, log_density: LogDensity) -> Tensor:
    """`log_density` where `inside`, and -inf elsewhere; it must be smooth at 1/2, which stands in for the rest."""
    return torch.where(inside, log_density(torch.where(inside, value, 0.5)), -math.inf)


def _normal(value: Tensor, mean: float, sd: float) -> Tensor:
    return -0.5 * ((value - mean) / sd) ** 2 - math.log(sd) - _LOG_ROOT_TWO_PI


@final
@dataclass(frozen=True)
class Normal(_Prior):
    """The normal distribution."""

    mean: float
    sd: float
    _limits: ClassVar = {"mean": _ANY}

    def __call__(self, value: Tensor) -> Tensor:
        return _normal(value, self.mean, self.sd)


@final
@dataclass(frozen=True)
class LogNormal(_Prior):
    """The log of the value is normal, with mean `meanlog` and standard deviation `sdlog`."""

    meanlog: float
    sdlog: float
    _limits: ClassVar = {"meanlog": _ANY}

    def __call__(self, value: Tensor) -> Tensor:
        return _within(value > 0, value, lambda x: _normal(x.log(), self.meanlog, self.sdlog) - x.log())


@final
@dataclass(frozen=True)
class HalfNormal(_Prior):
    """The size of a normal value with mean zero and standard deviation `sd`."""

    sd: float

    def __call__(self, value: Tensor) -> Tensor:
        return _within(value >= 0, value, lambda x: math.log(2) + _normal(x, 0.0, self.sd))


@final
@dataclass(frozen=True)
class HalfStudentT(_Prior):
    """The size of `scale` times a Student's t value. `df=1` is the half-Cauchy."""

    df: float
    scale: float

    def __call__(self, value: Tensor) -> Tensor:
        df, power = self.df, (self.df + 1) / 2
        constant = math.lgamma(power) - math.lgamma(df / 2) + math.log(2 / (self.scale * math.sqrt(df * math.pi)))
        return _within(value >= 0, value, lambda x: constant - power * torch.log1p((x / self.scale) ** 2 / df))


@final
@dataclass(frozen=True)
class Gamma(_Prior):
    """The gamma distribution with mean `shape / rate`."""

    shape: float
    rate: float

    def __call__(self, value: Tensor) -> Tensor:
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        return _within(value > 0, value, lambda x: constant + (self.shape - 1) * x.log() - self.rate * x)


@final
@dataclass(frozen=True)
class Exponential(_Prior):
    """The exponential distribution with mean `1 / rate`."""

    rate: float

    def __call__(self, value: Tensor) -> Tensor:
        return _within(value >= 0, value, lambda x: math.log(self.rate) - self.rate * x)


@final
@dataclass(frozen=True)
class Beta(_Prior):
    """The beta distribution with shapes `a` and `b`, stretched over the open interval from `lower` to `upper`."""

    a: float
    b: float
    lower: float = 0.0
    upper: float = 1.0
    _limits: ClassVar = {"lower": _ANY, "upper": _ANY}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower >= self.upper:
            raise InputError(f"`lower` of a Beta prior must be below `upper`; got {self.lower} and {self.upper}.")

    def __call__(self, value: Tensor) -> Tensor:
        a, b, width = self.a, self.b, self.upper - self.lower
        constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b) - math.log(width)
        share = (value - self.lower) / width
        inside = (share > 0) & (share < 1)
        return _within(inside, share, lambda x: constant + (a - 1) * x.log() + (b - 1) * torch.log1p(-x))


@final
@dataclass(frozen=True)
class Reciprocal:
    """1 / value has the distribution `prior`."""

    prior: LogDensity

    def __post_init__(self) -> None:
        if not (callable(self.prior) or isinstance(self.prior, torch.distributions.Distribution)):
            raise InputError(f"Reciprocal needs another prior, such as HalfStudentT(4, 1), but got {self.prior!r}.")
        object.__setattr__(self, "prior", as_prior(self.prior))

    def __call__(self, value: Tensor) -> Tensor:
        return _within(value != 0, value, lambda x: self.prior(1 / x) - x.square().log())


@final
@dataclass(frozen=True)
class ByEntry:
    """One prior for each entry of a vector. A prior that is given for the whole vector replaces them all."""

    priors: tuple[LogDensity, ...]

    def __call__(self, value: Tensor) -> Tensor:
        return torch.stack([prior(entry) for prior, entry in zip(self.priors, value, strict=True)])


@final
@dataclass(frozen=True)
class PCRange(_Prior):
    """The range's factor of the penalised-complexity prior for a Matérn field in two dimensions.

    P(range < below) = probability, and 1 / range is exponential (Fuglstad, Simpson, Lindgren and Rue 2019).
    """

    below: float
    probability: float
    _limits: ClassVar = {"probability": _PROBABILITY}

    def __call__(self, value: Tensor) -> Tensor:
        return Reciprocal(Exponential(-math.log(self.probability) * self.below))(value)


@final
@dataclass(frozen=True)
class PCSd(_Prior):
    """The standard deviation's factor of the same prior: P(sd > above) = probability, and sd is exponential."""

    above: float
    probability: float
    _limits: ClassVar = {"probability": _PROBABILITY}

    def __call__(self, value: Tensor) -> Tensor:
        return Exponential(-math.log(self.probability) / self.above)(value)


_NAMED: Mapping[str, type[_Prior]] = {
    "normal": Normal,
    "lognormal": LogNormal,
    "half_normal": HalfNormal,
    "half_student_t": HalfStudentT,
    "gamma": Gamma,
    "exponential": Exponential,
    "beta": Beta,
    "pc_range": PCRange,
    "pc_sd": PCSd,
}


def prior_from(entry: Mapping[str, Any]) -> LogDensity:
    """The prior of a config entry, such as `{normal: {mean: 0, sd: 1}}` or `{reciprocal: {exponential: {rate: 2}}}`."""
    if not isinstance(entry, Mapping) or len(entry) != 1:
        raise InputError(
            f"A prior is one name with its arguments, as in {{normal: {{mean: 0, sd: 1}}}}; got {entry!r}."
        )
    ((name, arguments),) = entry.items()
    if name == "reciprocal":
        return Reciprocal(prior_from(arguments))
    if name not in _NAMED:
        names = [*_NAMED, "reciprocal"]
        hint = "".join(f" Did you mean {close!r}?" for close in difflib.get_close_matches(str(name), names, n=1))
        raise InputError(f"There is no prior {name!r}.{hint} The priors are {', '.join(names)}.")
    fields = dataclasses.fields(_NAMED[name])
    accepted = [field.name for field in fields]
    usage = f"Write {{{name}: {{{', '.join(f'{key}: ...' for key in accepted)}}}}}."
    if not isinstance(arguments, Mapping):
        raise InputError(f"The {name} prior needs its arguments by name, but got {arguments!r}. {usage}")
    if unknown := [key for key in arguments if key not in accepted]:
        raise InputError(f"The {name} prior has no argument {unknown[0]!r}. {usage}")
    if missing := [f.name for f in fields if f.default is dataclasses.MISSING and f.name not in arguments]:
        raise InputError(f"The {name} prior lacks {missing[0]!r}. {usage}")
    return _NAMED[name](**{key: _number(value) for key, value in arguments.items()})


def _number(value: Any) -> Any:
    """YAML reads 1e-3, with no decimal point, as text."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value
