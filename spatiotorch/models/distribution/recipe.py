"""The species distribution model of sdmTMB and VAST:

    eta(s, t) = X b + offset + smooths + omega(s) + epsilon(s, t) + Σ z zeta(s) + Σ z gamma(t) + random effects,

once for each predictor of the family.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import scipy.linalg
from pydantic import Field as Setting
from pydantic import SerializerFunctionWrapHandler, field_serializer, model_validator

from spatiotorch import nn
from spatiotorch.config.base_settings import Time
from spatiotorch.config.mesh_settings import MeshSettings
from spatiotorch.config.recipe import (
    Context,
    FamilySetting,
    Recipe,
    Settings,
    likelihood_from,
    model_terms,
    only,
    predictor_position,
)
from spatiotorch.errors import InputError
from spatiotorch.formulas.expression import Expression
from spatiotorch.formulas.factors import factor_of
from spatiotorch.formulas.formula import Formula, split_formula
from spatiotorch.models.density_dependence.recipe import DensityDependenceSetting, add_density_dependence
from spatiotorch.models.distribution.predictor_settings import PredictorSettings, Process
from spatiotorch.nn.terms.formula import FormulaParts
from spatiotorch.results.grid import repeated
from spatiotorch.tables import Levels
from spatiotorch.tables.columns import quoted


class TrendSettings(Settings):
    """How a run summarises a local trend: the arguments of `spatiotorch.local_trends.summarise_trends`."""

    along: str | None = None
    breaks: list[float] = []
    max_clusters: int = Setting(default=10, ge=1)


class Distribution(Recipe, PredictorSettings):
    type: Literal["distribution"] = "distribution"
    formula: str
    family: FamilySetting
    offset: str | None = None
    weights: str | None = None
    coordinates: list[str] = Setting(default=["x", "y"], min_length=2, max_length=2)
    crs: str | None = None
    time: str | None = None
    time_step: float = Setting(default=1, gt=0)
    extra_times: list[Time] = []
    mesh: MeshSettings | None = None
    anisotropy: bool = False
    parts: dict[str, PredictorSettings] = {}
    local_trends: TrendSettings | None = None
    density_dependence: DensityDependenceSetting | None = None

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        predictors = [self._predictor(name) for name in self.parts] + [self] * (len(self.parts) < 2)
        has_fields, has_series = any(p.has_fields for p in predictors), any(p.has_series for p in predictors)
        if self.mesh is None and has_fields:
            raise ValueError("fields need a `mesh`, such as {cutoff: 10}; for none, set `spatial: false`")
        if self.time is None and has_series:
            raise ValueError("`spatiotemporal` and `time_varying` need `time`, the column of years")
        if self.extra_times and not has_series:
            raise ValueError(
                "`extra_times` needs `spatiotemporal` or `time_varying`; without them, give the grid a time column"
            )
        if self.local_trends is not None and not any(p.spatially_varying for p in predictors):
            raise ValueError("`local_trends` needs a trend field, as in spatially_varying: {trend: center(year)}")
        return self

    @field_serializer("parts", mode="wrap")
    def _as_given(self, parts: dict[str, PredictorSettings], dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A key that a part leaves out follows the model's, which a default written in its place would overrule."""
        return {name: only(part, parts[name].model_fields_set) for name, part in dump(parts).items()}

    def build(self, table: pd.DataFrame, context: Context | None = None) -> nn.LatentModel:
        context = context or Context()
        response, covariates = split_formula(self.formula)
        if response is None:
            raise InputError(f"The formula '{self.formula}' needs a response, as in 'density ~ {covariates}'.")
        likelihood = likelihood_from(self.family)
        self._check_parts(likelihood, response)
        predictors = {name: self._predictor(name) for name in likelihood.predictors}
        matern = None
        if self.mesh is not None and any(settings.has_fields for settings in predictors.values()):
            mesh = self.mesh.build(table, self.coordinates, self.crs, context.files, owner="model")
            anisotropy = nn.Anisotropy() if self.anisotropy else False
            matern = partial(self.mesh.matern, mesh, context.files, anisotropy, table)
        parts = {
            name: self._terms(settings, table, matern, position == likelihood.offset_predictor)
            for position, (name, settings) in enumerate(predictors.items())
        }
        model = nn.LatentModel(response, likelihood, model_terms(parts), weights=self.weights, time=self.time)
        if self.density_dependence is None:
            return model
        return add_density_dependence(model, self.density_dependence, table, context)

    def _predictor(self, name: str) -> PredictorSettings:
        """The model's settings, overruled by those given for this part."""
        own = self.parts.get(name, PredictorSettings()).model_dump(exclude_unset=True)
        return PredictorSettings(**self.model_dump(include=set(PredictorSettings.model_fields)) | own)

    def _check_parts(self, likelihood: nn.Likelihood, response: str) -> None:
        if self.parts and len(likelihood.predictors) == 1:
            raise InputError("`parts` is for a family with two predictors, such as delta_gamma. Move its keys up.")
        for name, part in self.parts.items():
            predictor_position(likelihood, name)
            if part.formula is not None and split_formula(part.formula)[0] not in (None, response):
                raise InputError(f"Both parts model '{response}'. Give only the right side of '{part.formula}'.")

    def _terms(
        self,
        settings: PredictorSettings,
        table: pd.DataFrame,
        matern: Callable[[], nn.Precision] | None,
        takes_offset: bool,
    ) -> dict[str, nn.Term]:
        parts = FormulaParts.of(split_formula(settings.formula or self.formula)[1], table)
        if matern is not None and settings.has_fields:
            shared = matern()
            if settings.spatial:
                parts.add("spatial", nn.Field(shared))
            if settings.spatiotemporal != "none":
                own = shared if settings.share_range else matern()
                parts.add("spatiotemporal", nn.Field(nn.Kronecker(self._series(settings.spatiotemporal), own)))
            for name, expression in _named(settings.spatially_varying, "varying"):
                parts.add(name, nn.Field(shared, by=expression))
        for name, expression in _named(settings.time_varying, "time_varying"):
            parts.fixed = self._with_mean_of(expression, parts.fixed, table)
            series = self._series(settings.time_varying_process)
            parts.add(name, nn.Field(series, by=None if expression.strip() == "1" else expression))
        for group in settings.random_intercepts:
            parts.add_intercept(group)
        for group, covariates in settings.random_slopes.items():
            for covariate in covariates:
                parts.add_slope(covariate, group)
        self._check_extra_times(parts.fixed, table)
        offset = {"offset": nn.Offset(self.offset)} if takes_offset and self.offset is not None else {}
        return {"fixed": nn.Fixed(parts.fixed), **offset, **parts.terms}

    def _series(self, process: Process) -> nn.Precision:
        assert self.time is not None
        if process == "iid":
            return nn.IID(self.time, extra=self.extra_times)
        kind = nn.AR1 if process == "ar1" else nn.RandomWalk
        return kind(self.time, step=self.time_step, extra=self.extra_times)

    def _with_mean_of(self, expression: str, fixed: str, table: pd.DataFrame) -> str:
        """The fixed effects with a coefficient about which one of `expression` can vary, unless they have it."""
        assert self.time is not None
        if (factor := factor_of(expression, table)) is None:
            values = Expression(expression).learn(table)(table)[:, None]
        else:
            values = Formula(f"0 + C({quoted(factor)})").learn(table, full_rank=False)(table)
        matrix, times = Formula(fixed).learn(table, full_rank=False)(table), Levels(table, self.time).codes(table)
        basis = scipy.linalg.orth(matrix / np.maximum(np.linalg.norm(matrix, axis=0), np.finfo(float).tiny))
        if all(_spans(basis, values * (times == time)[:, None]) for time in range(times.max() + 1)):
            raise InputError(
                f"The formula '{fixed}' already gives '{expression}' a free coefficient at each value of "
                f"'{self.time}', which leaves nothing to vary. Remove it from the formula or from `time_varying`."
            )
        if _spans(basis, values):
            return fixed
        plain = expression.strip() == "1" or expression.isidentifier() or factor is not None
        return f"{fixed} + {expression if plain else f'I({expression})'}"

    def _check_extra_times(self, fixed: str, table: pd.DataFrame) -> None:
        if not self.extra_times or self.time is None or self.time not in (formula := Formula(fixed)).columns:
            return
        formula.learn(table, full_rank=False)
        try:
            formula(repeated(table.iloc[:1], self.time, self.extra_times))
        except InputError:
            raise InputError(
                f"The formula '{fixed}' has no coefficient for the `extra_times`. Replace the factor of '{self.time}' "
                f"by something that reaches them: `time_varying: [1]`, s({self.time}), or a random-walk field."
            ) from None


def _named(expressions: list[str] | dict[str, str], kind: str) -> Iterator[tuple[str, str]]:
    if isinstance(expressions, dict):
        yield from expressions.items()
    else:
        yield from ((f"{kind}({expression})", expression) for expression in expressions)


def _spans(basis: np.ndarray, columns: np.ndarray) -> bool:
    """Whether each of `columns` is a combination of the orthonormal columns of `basis`."""
    left = columns - basis @ (basis.T @ columns)
    return bool((np.linalg.norm(left, axis=0) <= 1e-7 * np.linalg.norm(columns, axis=0)).all())
