"""Families on a logit link, p = 1 / (1 + exp(-eta)): successes out of trials, and continuous proportions."""

from collections.abc import Mapping
from typing import final

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import logsigmoid

from spatiotorch.errors import InputError
from spatiotorch.formulas.expression import Expression
from spatiotorch.nn.constraints import Open
from spatiotorch.nn.likelihoods.base import NO_ZEROS, ONLY_ZEROS, Family
from spatiotorch.nn.likelihoods.special import draw_gamma, on_host
from spatiotorch.nn.likelihoods.support import Support, refuse_rows
from spatiotorch.nn.parameter import Parameter


def logit_derivatives(successes: Tensor, failures: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient and curvature of minus the binomial log likelihood, accurate in both tails."""
    p, q = torch.sigmoid(eta), torch.sigmoid(-eta)
    return failures * p - successes * q, (successes + failures) * p * q


@final
class Binomial(Family):
    """The number of successes, or presence (1) and absence (0). Its `density` is the probability of success.

    Args:
        trials: the number of trials, or an expression over the table's columns that gives it. A prediction grid needs
            none, and counts as one trial a row.
    """

    support = Support.COUNT

    def __init__(self, trials: str | int = 1) -> None:
        super().__init__()
        whole = isinstance(trials, int | float | np.integer) and trials >= 1 and float(trials).is_integer()
        if not (isinstance(trials, str) or whole):
            raise InputError(f"`trials` must be a column, an expression or a whole number above zero; got {trials!r}.")
        self.trials = trials
        self._expression = Expression(trials) if isinstance(trials, str) else None

    @property
    def columns(self) -> tuple[str, ...]:
        return () if self._expression is None else tuple(self._expression.columns)

    def setup(self, table: pd.DataFrame) -> None:
        if self._expression is not None:
            self._expression.learn(table)

    def extras(self, table: pd.DataFrame, *, observed: bool = True) -> dict[str, Tensor]:
        if not observed:
            return {}
        given = self.trials if self._expression is None else self._expression(table)
        trials = np.full(len(table), given, dtype=float)
        problem = f"The number of trials, {self.trials!r}, must hold {Support.COUNT.value}"
        remedy = "For a continuous measure of effort, use a count family with an offset."
        refuse_rows(table, ~Support.COUNT._contains(trials), trials, problem, remedy)
        return {"trials": torch.from_numpy(trials)}

    def _check_rows(self, table: pd.DataFrame, name: str, y: np.ndarray, extras: Mapping[str, Tensor]) -> None:
        trials = extras["trials"].cpu().numpy() if "trials" in extras else 1.0
        problem = f"The response {name!r} must not exceed the number of trials ({self.trials})"
        remedy = "Give `trials`, code presence as 0 and 1, or use poisson or nbinom2 for counts with no upper limit."
        refuse_rows(table, y > trials, y, problem, remedy)

    def degenerate(self, y: Tensor, **extra: Tensor) -> str | None:
        if not y.numel():
            return None
        if not y.any():
            return ONLY_ZEROS
        return NO_ZEROS if (y == _trials(y, extra)).all() else None

    def start(self, y: Tensor, **extra: Tensor) -> Tensor:
        trials = _trials(y, extra)
        overall = (y.sum() + 0.5) / (trials.expand_as(y).sum() + 1)
        return torch.logit((y + overall) / (trials + 1))

    def kernel(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        return y * logsigmoid(eta) + (_trials(y, extra) - y) * logsigmoid(-eta)

    def normaliser(self, y: Tensor, **extra: Tensor) -> Tensor:
        trials = _trials(y, extra)
        return torch.lgamma(trials + 1) - torch.lgamma(y + 1) - torch.lgamma(trials - y + 1)

    def derivatives(self, y: Tensor, eta: Tensor, **extra: Tensor) -> tuple[Tensor, Tensor]:
        return logit_derivatives(y, _trials(y, extra) - y, eta)

    def mean(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return _trials(eta, extra) * torch.sigmoid(eta)

    def density(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return torch.sigmoid(eta)

    def variance(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return self.mean(eta, **extra) * torch.sigmoid(-eta)

    def cdf(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        trials, count = _trials(y, extra), y.floor().clamp_min(0)
        inside = on_host(special.betainc, (trials - count).clamp_min(1), count + 1, torch.sigmoid(-eta))
        return torch.where(y < 0, 0.0, torch.where(y >= trials, 1.0, inside))

    @torch.no_grad()
    def sample(self, eta: Tensor, generator: torch.Generator, **extra: Tensor) -> Tensor:
        return torch.binomial(_trials(eta, extra).expand_as(eta).contiguous(), torch.sigmoid(eta), generator)


def _trials(like: Tensor, extra: Mapping[str, Tensor]) -> Tensor:
    return extra["trials"] if "trials" in extra else like.new_ones(())


@final
class Beta(Family):
    """Proportions strictly between 0 and 1, with mean p and variance p (1 - p) / (1 + `dispersion`)."""

    support = Support.PROPORTION

    def __init__(self) -> None:
        super().__init__()
        self.dispersion = Parameter(5.0, Open())

    def start(self, y: Tensor, **extra: Tensor) -> Tensor:
        mean, variance = float(y.mean()), float(y.var(correction=0))
        if variance > 1e-12 * mean**2:
            self.dispersion.suggest(2 * mean * (1 - mean) / variance - 1)
        return torch.logit((y + mean) / 2)

    def _shapes(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        dispersion = self.dispersion.value
        return dispersion * torch.sigmoid(eta), dispersion * torch.sigmoid(-eta)

    def kernel(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        a, b = self._shapes(eta)
        # lgamma(a) = lgamma(a + 1) - log a, and log a is known without forming a tiny a.
        poles = logsigmoid(eta) + logsigmoid(-eta)
        return a * y.log() + b * torch.log1p(-y) - torch.lgamma(a + 1) - torch.lgamma(b + 1) + poles

    def normaliser(self, y: Tensor, **extra: Tensor) -> Tensor:
        dispersion = self.dispersion.value
        return torch.lgamma(dispersion) + 2 * dispersion.log() - y.log() - torch.log1p(-y)

    def mean(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return torch.sigmoid(eta)

    def variance(self, eta: Tensor, **extra: Tensor) -> Tensor:
        return torch.sigmoid(eta) * torch.sigmoid(-eta) / (1 + self.dispersion.value)

    def cdf(self, y: Tensor, eta: Tensor, **extra: Tensor) -> Tensor:
        return on_host(special.betainc, *self._shapes(eta), y.clamp(0, 1))

    @torch.no_grad()
    def sample(self, eta: Tensor, generator: torch.Generator, **extra: Tensor) -> Tensor:
        # Gamma(a) is Gamma(a + 1) U^(1 / a), which is taken in logs because a small shape underflows.
        first, second = (
            draw_gamma(shape + 1, eta, generator).log()
            - torch.empty_like(eta).exponential_(generator=generator) / shape
            for shape in self._shapes(eta)
        )
        # A draw that rounds to 0 or 1 could not be fitted again.
        limits = torch.finfo(eta.dtype)
        return torch.sigmoid(first - second).clamp(limits.tiny, 1 - limits.eps / 2)
