"""How one term covaries among species: f_j = Σ_l L[j, l] g_l, for independent processes g_l of variance 1.

L has shape (species, components). It is diag(√variance) for independent species, the Cholesky factor of their
covariance for correlated ones, and lower triangular with fewer columns for latent factors.
"""

from collections.abc import Sequence
from typing import Literal, final, get_args

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.conventions import conventions
from spatiotorch.errors import InputError
from spatiotorch.nn.constraints import Open, Real
from spatiotorch.nn.kernels import correlation
from spatiotorch.nn.kernels.relatedness import Related, Relatedness
from spatiotorch.nn.parameter import Derived, Labels, LogDensity, Module, Parameter
from spatiotorch.nn.priors import ByEntry, HalfStudentT, Normal
from spatiotorch.nn.terms.base import Start
from spatiotorch.tables import Levels

CorrelationPrior = Literal["marginal", "partial", "joint"]

# On the unconstrained scale, the prior with uniform marginals goes as ε^((m (m - 1) - (J + 1)(m - 2)) / 2)
# while the correlations among the last m of J species approach 1 - ε. From five species on that no longer falls to
# zero, and from six on it is unbounded, so that the posterior has no mode.
MOST_FOR_MARGINAL = 4
# The least share of a species' variance that the earlier species must leave unexplained.
SINGULAR = 1e-6
# The priors of Vanhatalo, Hartmann and Veneranta (2020) are for a log or logit link. Where the predictor is in the
# response's own units and varies by more than this, they are stretched by its standard deviation.
MOST_FOR_PLAIN_PRIORS = 2.0
_VARIANCE_PRIOR, _LOADING_PRIOR = HalfStudentT(4, 2), Normal(0, 2)


@final
class SpeciesCovariance(Module):
    """
    Args:
        labels: the species in order; None for a model of one.
        correlated: True estimates a correlation for each pair of species. A tree, traits or a matrix gives them.
        factors: the number of latent factors, in place of a full covariance.
        variance: a known variance for every species, which is then not estimated.
        correlation_prior: "marginal" makes each correlation uniform, "partial" each partial correlation, and "joint"
            the whole matrix. The default is the first for up to four species, and the second for more.

    Attributes:
        widens: whether the known variance of an intercept is only a default, to be widened to reach the data.
    """

    def __init__(
        self,
        labels: Sequence[str] | None,
        correlated: bool | Related = False,
        factors: int | None = None,
        variance: float | None = None,
        correlation_prior: CorrelationPrior | None = None,
    ) -> None:
        super().__init__()
        if correlation_prior not in (None, *get_args(CorrelationPrior)):
            raise InputError(f"`correlation_prior` must be marginal, partial or joint, not {correlation_prior!r}.")
        self.labels = None if labels is None else list(labels)
        self.size = size = 1 if labels is None else len(labels)
        related = correlated if isinstance(correlated, Related) else None
        self.factors = factors
        self.correlated = (related is not None or bool(correlated)) and size > 1 and factors is None
        for_many = "joint" if conventions() < 2 else "partial"
        self.correlation_prior = correlation_prior or ("marginal" if size <= MOST_FOR_MARGINAL else for_many)
        self.components = self.labels
        self.widens = False
        self._squared_levels: list[float] = []
        if factors is not None:
            if self.labels is None or not 1 <= factors < size:
                raise InputError(
                    f"`factors` must be at least 1 and fewer than the term's {size} species, but is {factors}. "
                    "For a full covariance use `correlated` alone."
                )
            if variance is not None:
                raise InputError("A term with `factors` takes its variances from its loadings. Leave `variance` out.")
            self.components = [f"factor {k + 1}" for k in range(factors)]
            names = [f"{name}, {k}" for j, name in enumerate(self.labels) for k in self.components[: j + 1]]
            self.loading = Parameter([0.0] * len(names), Real(), labels=[names], prior=_LOADING_PRIOR)
        else:
            start, axes = (1.0, None) if labels is None else ([1.0] * size, [labels])
            self.variance = Parameter(start, Open(), labels=axes, prior=_VARIANCE_PRIOR)
            if variance is not None:
                if not 0 < variance < np.inf:
                    raise InputError(f"A known `variance` must be above zero, but is {variance}.")
                self.variance.fix(variance)
        self.relatedness = Relatedness(related, self.labels or []) if self.correlated and related is not None else None
        if self._has_pairs:
            zeros = [0.0] * (size * (size - 1) // 2)
            self.partial_correlation = Parameter(zeros, Open(-1, 1), labels=[self._pairs()], reported=False)
        self.suggest(1.0)

    @property
    def rank(self) -> int:
        return self.factors or self.size

    @property
    def is_diagonal(self) -> bool:
        return not self.correlated and self.factors is None

    @property
    def _has_pairs(self) -> bool:
        """Whether each pair of species has a correlation of its own."""
        return self.correlated and self.relatedness is None

    def for_components(self, *axes: Sequence[str]) -> Labels:
        """The labels of a parameter that each component has of its own."""
        return list(axes) if self.components is None else [self.components, *axes]

    def suggest(self, sd: float) -> None:
        """Offer a start at which the term has about this standard deviation."""
        if self.factors is None:
            self.variance.suggest(sd**2)
            return
        rows, columns = torch.tril_indices(self.size, self.factors)
        self.loading.suggest(sd * torch.where(rows == columns, 1.0, 0.1))

    def start(self, start: Start, codes: np.ndarray, magnitude: float, is_intercept: bool) -> None:
        """Start from the observations, whose species are `codes`, and put the default priors in their units."""
        self.suggest(start.scale / magnitude)
        if conventions() < 2:
            return
        own = [torch.from_numpy(codes == code) for code in range(self.size)]
        scales = [start.scale if start.row_scales is None else float(start.row_scales[rows].mean()) for rows in own]
        units = [scale if scale > MOST_FOR_PLAIN_PRIORS else 1.0 for scale in scales]
        if self.factors is None:
            self._rescale(self.variance, _VARIANCE_PRIOR, [HalfStudentT(4, 2 * unit**2) for unit in units])
            if max(units) > 1:
                self.variance.suggest((torch.tensor(scales).double() / magnitude).square())
        else:
            species = torch.tril_indices(self.size, self.factors)[0].tolist()
            self._rescale(self.loading, _LOADING_PRIOR, [Normal(0, 2 * units[j]) for j in species])
        if is_intercept and self.factors is None and not self.variance.free.any():
            levels = torch.stack([start.residual[rows].mean() for rows in own]).square()
            known = self.variance.value.reshape(-1)
            if self.widens:
                known = known * torch.tensor(units).double().square()
                known = torch.where(levels > 4 * known, levels, known)
                self.variance.fix(known.reshape(self.variance.raw.shape))
            self._squared_levels = levels.tolist()

    def unreached(self) -> list[str]:
        """For an intercept of known variance, the species whose level lies over three standard deviations out."""
        variances = self.variance.value.reshape(-1).tolist() if self._squared_levels else []
        return [
            f"{name} (a level of ±{level**0.5:.3g} against an sd of {variance**0.5:.3g})"
            for name, level, variance in zip(
                self.labels or ["the response"], self._squared_levels, variances, strict=False
            )
            if level > 9 * variance
        ]

    def _rescale(self, parameter: Parameter, default: LogDensity, priors: Sequence[LogDensity]) -> None:
        """Unless the user has chosen priors."""
        if dict(parameter.priors) != {None: default}:
            return
        if len(set(priors)) == 1:
            parameter.priors[None] = priors[0]
        else:
            parameter.priors[None] = ByEntry(tuple(priors))

    def set_correlation(self, matrix: Sequence[Sequence[float]] | Tensor, *, fixed: bool = False) -> None:
        """Start the correlation matrix at this one, or fix it there."""
        given = torch.as_tensor(matrix, dtype=torch.float64).cpu()
        if not self._has_pairs:
            raise InputError("This term has no correlation matrix of its own. Build it with correlated=True.")
        is_valid = given.shape == (self.size, self.size) and torch.allclose(given, given.T)
        if not (is_valid and (given.diagonal() - 1).abs().max() < 1e-9 and torch.linalg.eigvalsh(given)[0] > 0):
            raise InputError(
                f"A correlation matrix must be {self.size} by {self.size}, symmetric and positive definite, "
                f"with ones on its diagonal, but is {given.tolist()}."
            )
        (self.partial_correlation.fix if fixed else self.partial_correlation.start)(
            correlation.partial_correlations(given)
        )

    def loadings(self) -> Tensor:
        """L."""
        if self.factors is not None:
            values = self.loading.value
            rows, columns = torch.tril_indices(self.size, self.factors).to(values.device)
            return values.new_zeros(self.size, self.factors).index_put((rows, columns), values)
        sd = self.variance.value.reshape(-1).sqrt()
        return sd[:, None] * self._factor() if self.correlated else torch.diag(sd)

    def correlation(self) -> Tensor:
        """The correlation matrix of the species at one place."""
        loadings = self.loadings()
        unit = loadings / loadings.norm(dim=1, keepdim=True)
        return unit @ unit.T

    def derived(self) -> dict[str, Derived]:
        derived = {}
        if self.factors is not None and self.labels is not None:
            derived["variance"] = Derived(self.loadings().square().sum(1), [self.labels], Open())
        # With one factor every correlation is 1 or -1.
        if not self.is_diagonal and self.rank > 1:
            matrix = self.correlation()
            pairs = matrix[correlation.pair_indices(self.size, matrix.device)]
            derived["correlation"] = Derived(pairs, [self._pairs()], Open(-1, 1))
        return derived

    def log_prior(self) -> Tensor | None:
        # A prior that the user gives the partial correlations replaces this one.
        if not self._has_pairs or self.partial_correlation.priors or not self.partial_correlation.free.any():
            return None
        if self.correlation_prior == "partial":
            return correlation.log_uniform_partials(self.partial_correlation.value)
        jacobian = correlation.log_jacobian(self.partial_correlation.value, self.size)
        if self.correlation_prior == "joint":
            return correlation.log_jointly_uniform(self.size) + jacobian
        return correlation.log_uniform_marginals(self._factor()) + jacobian

    def concerns(self) -> list[str]:
        if not self._has_pairs or not self.partial_correlation.free.any():
            return []
        if self._factor().diagonal().min() ** 2 > SINGULAR:
            return []
        return [
            "The correlation matrix is singular: some species' effect is a combination of others'. "
            "Use `correlation_prior: partial`, or fewer `factors` than species."
        ]

    def _factor(self) -> Tensor:
        if self.relatedness is not None:
            return self.relatedness.factor()
        return correlation.cholesky_factor(self.partial_correlation.value, self.size)

    def _pairs(self) -> list[str]:
        labels = self.labels or []
        return [f"{earlier}, {later}" for j, later in enumerate(labels) for earlier in labels[:j]]


@final
class Sharing:
    """Which species a term applies to and how they share it, as the term was asked for.

    Attributes:
        labels: once it has learnt them, the term's species in the model's order; None for a model of one.
        widens: passed on to the `SpeciesCovariance`.
    """

    def __init__(
        self,
        column: str | None,
        correlated: bool | Related,
        factors: int | None,
        only: Sequence[object] | None,
        variance: float | None,
        correlation_prior: CorrelationPrior | None,
    ) -> None:
        is_related = isinstance(correlated, Related)
        if not (is_related or correlated is None or (isinstance(correlated, int | np.bool_) and correlated in (0, 1))):
            raise InputError(
                "`correlated` is True, False, a Tree, nn.Traits, or a data frame of correlations whose columns are "
                f"named by species, not a {type(correlated).__name__}."
            )
        if is_related and factors is not None:
            raise InputError("With `factors`, correlations come from the loadings. Leave out it or `correlated`.")
        if column is None and (is_related or correlated or factors is not None or only is not None):
            raise InputError("`correlated`, `factors` and `only` need `species`, the column that names the species.")
        self.column, self._only = column, [only] if isinstance(only, str) else only
        self._options = correlated, factors, variance, correlation_prior
        self.labels: list[str] | None = None
        self.widens = False

    @property
    def columns(self) -> tuple[str, ...]:
        return () if self.column is None else (self.column,)

    def learn(self, table: pd.DataFrame) -> SpeciesCovariance:
        if self.column is not None:
            self._levels = levels = Levels(table, self.column)
            chosen = np.ones(len(levels), dtype=bool)
            if self._only is not None:
                codes = levels.codes(pd.DataFrame({self.column: list(self._only)}, dtype=object), unknown="allow")
                if not len(codes) or (codes < 0).any():
                    raise InputError(f"`only` is {list(self._only)}, but the species are {', '.join(levels.labels)}.")
                chosen = np.isin(np.arange(len(levels)), codes)
            self._positions = np.where(chosen, np.cumsum(chosen) - 1, -1)
            self.labels = [label for label, is_chosen in zip(levels.labels, chosen, strict=True) if is_chosen]
        covariance = SpeciesCovariance(self.labels, *self._options)
        covariance.widens = self.widens
        return covariance

    def codes(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's position in `labels`; -1 for a species that the term leaves out."""
        if self.column is None:
            return np.zeros(len(table), dtype=np.int64)
        return self._positions[self._levels.codes(table)]
