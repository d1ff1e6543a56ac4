"""The generalised graphical mixed model (Thorson 2025):

    eta = X b + offset + x,    x = P x + e,    e ~ N(0, V),

with x on every combination of the axes' values, once for each predictor of the family.
"""

import warnings
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import SerializerFunctionWrapHandler, field_serializer, field_validator, model_validator

from spatiotorch import nn
from spatiotorch.config.files import Files
from spatiotorch.config.recipe import Context, FamilySetting, Recipe, families_for, likelihood_from, model_terms, only
from spatiotorch.config.species import never_caught
from spatiotorch.errors import InputError, SpatiotorchWarning
from spatiotorch.formulas.formula import Formula, split_formula
from spatiotorch.messages import listing
from spatiotorch.models.graphical.recipe_axes import AxisSettings
from spatiotorch.models.graphical.recipe_paths import OPTIONS, PathSetting, build_paths
from spatiotorch.nn.paths.field import PathField
from spatiotorch.nn.paths.notation import arrows
from spatiotorch.nn.precisions.variables import Variables
from spatiotorch.tables import Levels, has_column
from spatiotorch.tables.columns import quoted
from spatiotorch.tables.stacking import stack_responses

ROW = "row"


class Graphical(Recipe):
    """Several variables are the `responses` of a wide table, or are named by the column `variable` of a long one."""

    type: Literal["graphical"] = "graphical"
    formula: str | None = None
    response: str | None = None
    responses: list[str] | None = None
    variable: str | None = None
    unobserved: list[str] = []
    family: FamilySetting
    offset: str | None = None
    weights: str | None = None
    axes: dict[str, AxisSettings] = {}
    time: str | None = None
    paths: dict[str, PathSetting] = {}
    arrows: str = ""
    covariance: Literal["scalar", "diagonal", "full"] = "diagonal"

    @field_validator("arrows", mode="before")
    @classmethod
    def _as_text(cls, given: Any) -> Any:
        return "\n".join(given) if isinstance(given, list) and all(isinstance(line, str) for line in given) else given

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        in_formula = None if self.formula is None else split_formula(self.formula)[0]
        if sum(given is not None for given in (in_formula, self.response, self.responses)) != 1:
            raise ValueError("name the response once: before the ~ of `formula`, as `response`, or as `responses`")
        if self.responses is not None and self.variable is not None:
            raise ValueError("`responses` is for a wide table and `variable` for a long one; give one of them")
        if self.variable_column is None and (self.arrows.strip() or self.unobserved or self.covariance == "full"):
            raise ValueError("arrows and covariances join variables: give `responses`, or `variable` for a long table")
        if not self.axes and self.responses is None:
            raise ValueError("give `axes`, such as {year: ordered}, or {sample: unordered} for independent samples")
        if taken := [name for name in self.axes if name in (*OPTIONS, "variable", self.variable)]:
            raise ValueError(f"an axis cannot be called '{taken[0]}', which has a meaning of its own in a path")
        if self.time is not None and self.time not in self._of_kind("ordered"):
            raise ValueError(f"`time` must be one of the ordered axes, but is '{self.time}'")
        return self

    @field_serializer("axes", mode="wrap")
    def _of_their_kinds(self, axes: dict[str, AxisSettings], dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {name: only(axis, axes[name].own_keys) for name, axis in dump(axes).items()}

    @property
    def variable_column(self) -> str | None:
        return self.variable if self.responses is None else "variable"

    @property
    def time_column(self) -> str | None:
        """`time`; else the only ordered axis, or the one that is called year or time."""
        ordered = self._of_kind("ordered")
        likely = ordered if len(ordered) == 1 else [name for name in ordered if name.lower() in ("year", "time")]
        return self.time or (likely[0] if len(likely) == 1 else None)

    def select(self, table: pd.DataFrame, files: Files) -> pd.DataFrame:
        for name, axis in self.axes.items():
            table = axis.select(name, table, files)
        return table

    def prepare(self, table: pd.DataFrame) -> pd.DataFrame:
        """A long table. Without axes, each row of a wide table is an independent sample, numbered in `row`."""
        if self.responses is None:
            return table
        if not self.axes:
            if has_column(table, ROW):
                raise InputError(
                    f"Without `axes` the samples are numbered in a column '{ROW}', which the table has "
                    "already. Rename it, or give `axes`."
                )
            table = table.assign(**{ROW: np.arange(1, len(table) + 1)})
        return stack_responses(table, self.responses, "variable", "response")

    def build(self, table: pd.DataFrame, context: Context | None = None) -> nn.LatentModel:
        files, variable = (context or Context()).files, self.variable_column
        observed = [] if variable is None else Levels(table, variable).labels
        if seen := [name for name in self.unobserved if name in observed]:
            raise InputError(f"'{seen[0]}' is listed as `unobserved`, but the table has values of it.")
        response, covariates = self._formula(observed)
        likelihood = self._likelihood(observed)
        without = never_caught(table, response, variable, likelihood, self.weights) if variable and observed[1:] else []
        labels, parts = [name for name in (*observed, *self.unobserved) if name not in without], {}
        for position, predictor in enumerate(likelihood.predictors):
            terms: dict[str, nn.Term] = {"fixed": nn.Fixed(covariates)}
            if self.offset is not None and position == likelihood.offset_predictor:
                terms["offset"] = nn.Offset(self.offset)
            try:
                parts[predictor] = terms | {"field": self._field(table, files, labels, without)}
            except InputError as error:
                if not any(name in str(error) for name in without):
                    raise
                raise InputError(f"{error} {listing(without)} has only zeros, and so can have no arrows.") from None
        model = nn.LatentModel(response, likelihood, model_terms(parts), weights=self.weights, species=variable)
        # Left to itself the model would take an unordered axis for its time.
        model.time = self.time_column
        return model

    def _of_kind(self, kind: str) -> list[str]:
        return [name for name, axis in self.axes.items() if axis.type == kind]

    def _formula(self, observed: list[str]) -> tuple[str, str]:
        own_means = f"0 + C({quoted(str(self.variable_column))})" if len(observed) > 1 else "1"
        response, covariates = (None, own_means) if self.formula is None else split_formula(self.formula)
        named = pd.DataFrame(columns=list(Formula(covariates).columns))
        if len(observed) > 1 and covariates.strip() != "0" and not has_column(named, str(self.variable_column)):
            warnings.warn(
                f"The formula '{covariates}' gives all variables the same coefficients. For a mean each, add "
                f"'{own_means}' to it.",
                SpatiotorchWarning,
                stacklevel=3,
            )
        return response or self.response or "response", covariates

    def _likelihood(self, observed: list[str]) -> nn.Likelihood:
        families = families_for(observed, self.family, "variables") if observed else {}
        exact = [setting in ("exact", {"name": "exact"}) for setting in families.values() or [self.family]]
        if all(exact):
            return nn.Exact()
        if any(exact):
            raise InputError(
                "The family exact is for all variables or for none. Use gaussian for those that are measured exactly, "
                "with the dispersion fixed at a small value."
            )
        if len(observed) < 2:
            return likelihood_from(next(iter(families.values()), self.family))
        return nn.ByGroup(str(self.variable_column), {name: likelihood_from(f) for name, f in families.items()})

    def _field(self, table: pd.DataFrame, files: Files, labels: list[str], without: list[str]) -> PathField:
        axes, variable = self.axes or {ROW: AxisSettings(type="unordered")}, self.variable_column
        kinds: dict[str, str] = {name: axis.type for name, axis in axes.items()}
        paths, links = build_paths(
            self.paths, kinds | ({} if variable is None else {variable: "variable"}), labels, files
        )
        variables = None
        if variable is not None:
            more_paths, more_links = arrows(self.arrows, labels, axis=variable, time=self.time_column)
            paths, links = paths + more_paths, links + more_links
            if links and self.covariance != "diagonal":
                raise InputError(f"Give two-headed arrows or `covariance: {self.covariance}`, not both.")
            variables = Variables(variable, labels, links or self.covariance, without=without)
        # A mesh goes last, where maps look for it, and the first tree gives each variable a process of its own.
        names = sorted(axes, key=lambda name: (axes[name].type == "mesh", not axes[name].evolves))
        factors = [axes[name].build(name, table, files, None if i else variables) for i, name in enumerate(names)]
        if variables is not None and not axes[names[0]].evolves:
            factors.insert(0, variables)
        return PathField(paths, factors[0] if len(factors) == 1 else nn.Kronecker(*factors))
