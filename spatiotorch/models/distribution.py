"""The species distribution model of sdmTMB and VAST:

    eta(s, t) = X b + offset + omega(s) + epsilon(s, t) + Σ z zeta(s) + random effects,

once for each predictor of the family.
"""

from typing import Literal, Self

import pandas as pd
from pydantic import Field as Setting
from pydantic import model_validator

from spatiotorch import nn
from spatiotorch.errors import InputError
from spatiotorch.models.mesh_settings import MeshSettings
from spatiotorch.models.recipe import Context, FamilySetting, Recipe, likelihood_from
from spatiotorch.tables import split_formula

Process = Literal["iid", "ar1", "random_walk"]


class Distribution(Recipe):
    type: Literal["distribution"] = "distribution"
    formula: str
    family: FamilySetting
    offset: str | None = None
    weights: str | None = None
    coordinates: list[str] = Setting(default=["x", "y"], min_length=2, max_length=2)
    crs: str | None = None
    time: str | None = None
    time_step: float = Setting(default=1, gt=0)
    extra_times: list[float] = []
    mesh: MeshSettings | None = None
    spatial: bool = True
    spatiotemporal: Process | Literal["none"] = "none"
    spatially_varying: list[str] = []
    share_range: bool = True
    anisotropy: bool = False
    random_intercepts: list[str] = []

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        if self.mesh is None and (self.spatial or self.spatiotemporal != "none" or self.spatially_varying):
            raise ValueError(
                "fields need a `mesh`, such as {cutoff: 10}; for a model without them set `spatial: false`"
            )
        if self.time is None and self.spatiotemporal != "none":
            raise ValueError("`spatiotemporal` needs `time`, the column of years")
        return self

    def build(self, table: pd.DataFrame, context: Context | None = None) -> nn.LatentModel:
        context = context or Context()
        response, covariates = split_formula(self.formula)
        if response is None:
            raise InputError(f"The formula '{self.formula}' needs a response, as in 'density ~ {covariates}'.")
        likelihood = likelihood_from(self.family)
        mesh = None if self.mesh is None else self.mesh.build(table, self.coordinates, self.crs, context.files)
        anisotropy = nn.Anisotropy() if self.anisotropy else False
        parts = {}
        for position, predictor in enumerate(likelihood.predictors):
            terms: dict[str, nn.Term] = {"fixed": nn.Fixed(covariates)}
            if self.offset is not None and position == likelihood.offset_predictor:
                terms["offset"] = nn.Offset(self.offset)
            if self.mesh is not None:
                shared = self.mesh.matern(mesh, context.files, anisotropy)
                if self.spatial:
                    terms["spatial"] = nn.Field(shared)
                if self.spatiotemporal != "none":
                    own = shared if self.share_range else self.mesh.matern(mesh, context.files, anisotropy)
                    terms["spatiotemporal"] = nn.Field(nn.Kronecker(self._series(self.spatiotemporal), own))
                for expression in self.spatially_varying:
                    terms[f"varying({expression})"] = nn.Field(shared, by=expression)
            for group in self.random_intercepts:
                terms[f"intercept({group})"] = nn.Field(nn.IID(group))
            parts[predictor] = terms
        by_name = terms if len(parts) == 1 else parts
        return nn.LatentModel(response, likelihood, by_name, weights=self.weights, time=self.time)

    def _series(self, process: Process) -> nn.Precision:
        assert self.time is not None
        if process == "iid":
            return nn.IID(self.time, extra=self.extra_times)
        kind = nn.AR1 if process == "ar1" else nn.RandomWalk
        return kind(self.time, step=self.time_step, extra=self.extra_times)
