"""The community dynamics of Thorson, Munch and Swain (2017): eta = X[time, species](s) + covariates + offset.

With a family of two predictors, X is in the one that takes the offset. The other has, for each species, an intercept,
the covariates and a spatial field that does not change with time.
"""

from typing import Literal

import pandas as pd
from pydantic import Field as Setting
from pydantic import field_validator

from spatiotorch import nn
from spatiotorch.config.base_settings import Settings, Time
from spatiotorch.config.mesh_settings import MeshSettings
from spatiotorch.config.movement_settings import MovementSettings
from spatiotorch.config.recipe import Context, likelihood_from, model_terms
from spatiotorch.config.species import SpeciesRecipe, never_caught
from spatiotorch.errors import InputError
from spatiotorch.formulas.formula import Formula
from spatiotorch.nn.interactions.forms import Form
from spatiotorch.nn.interactions.known_structure import interactions_of
from spatiotorch.nn.paths.movement import Movement
from spatiotorch.nn.precisions.variables import Variables
from spatiotorch.nn.terms.formula import FormulaParts
from spatiotorch.nn.terms.smooth import Smooth
from spatiotorch.tables import Levels


class InteractionSettings(Settings):
    rank: int | None = Setting(default=None, ge=0)
    form: Form = "real"
    bounds: tuple[float, float] | None = None
    links: list[str] | None = None
    by: str | None = None


class CommunityMovement(MovementSettings):
    by_species: bool = False


class FactorSettings(Settings):
    factors: int = Setting(ge=1)


class Community(SpeciesRecipe):
    type: Literal["community"] = "community"
    formula: str | None = None
    offset: str | None = None
    weights: str | None = None
    coordinates: list[str] = Setting(default=["x", "y"], min_length=2, max_length=2)
    crs: str | None = None
    time: str
    time_step: float = Setting(default=1, gt=0)
    extra_times: list[Time] = []
    mesh: MeshSettings
    anisotropy: bool = False
    interactions: InteractionSettings = InteractionSettings()
    process_covariance: Literal["full", "diagonal", "scalar"] | FactorSettings = "full"
    productivity_covariance: Literal["diagonal", "full"] = "diagonal"
    growth: str | None = None
    covariates: str | None = None
    movement: CommunityMovement | None = None

    @field_validator("movement", mode="before")
    @classmethod
    def _diffusion_alone(cls, value: object) -> object:
        return {} if value is True or value == "diffusion" else None if value is False else value

    @field_validator("interactions", mode="before")
    @classmethod
    def _form_alone(cls, value: object) -> object:
        return {"form": value} if isinstance(value, str) else value

    def build(self, table: pd.DataFrame, context: Context | None = None) -> nn.LatentModel:
        context = context or Context()
        species = Levels(table, self.species_column).labels
        # A wrong rank is refused before the mesh is made.
        likelihood, interactions = self._likelihood(species), self.interactions.model_dump(exclude={"by"})
        interactions_of(species, **interactions)
        without = never_caught(table, self.response_column, self.species_column, likelihood, self.weights)
        species = [name for name in species if name not in without]
        if interactions["rank"] is not None:
            interactions["rank"] = min(interactions["rank"], len(species))
        mesh = self.mesh.build(table, self.coordinates, self.crs, context.files, owner="model")
        space = self.mesh.matern(mesh, context.files, self.anisotropy, table)
        covariance = self.process_covariance
        parts: dict[str, dict[str, nn.Term]] = {}
        for position, name in enumerate(likelihood.predictors):
            parts[name] = terms = self._covariates(table, bool(without) or position != likelihood.offset_predictor)
            if position != likelihood.offset_predictor:
                variables = Variables(self.species_column, species, without=without)
                terms["spatial"] = nn.Field(nn.Kronecker(variables, space), scaled=False)
                continue
            if self.offset is not None:
                terms["offset"] = nn.Offset(self.offset)
            terms["dynamics"] = nn.Dynamics(
                space,
                self.time,
                self.species_column,
                **interactions,
                process_covariance=covariance.factors if isinstance(covariance, FactorSettings) else covariance,
                step=self.time_step,
                extra=self.extra_times,
                without=without,
                growth=self.growth,
                interactions_by=self.interactions.by,
                covariates=None if self.covariates is None else context.files.table(self.covariates),
                productivity_covariance=self.productivity_covariance,
                movement=self._movement(species, context),
            )
        return nn.LatentModel(
            self.response_column,
            likelihood,
            model_terms(parts),
            weights=self.weights,
            time=self.time,
            species=self.species_column,
        )

    def _movement(self, species: list[str], context: Context) -> Movement | dict[str, Movement] | None:
        if (settings := self.movement) is None:
            return None
        if settings.by_species:
            return {name: settings.build("space", context.files) for name in species}
        return settings.build("space", context.files)

    def _likelihood(self, species: list[str]) -> nn.Likelihood:
        families = self.families(species)
        members = {name: likelihood_from(family) for name, family in families.items()}
        first = members[species[0]]
        if all(family == families[species[0]] for family in families.values()) and not list(first.parameters()):
            return first
        return nn.ByGroup(self.species_column, members)

    def _covariates(self, table: pd.DataFrame, with_intercepts: bool) -> dict[str, nn.Term]:
        """The formula's terms, with coefficients for each species."""
        species = f"`{self.species_column}`"
        if self.formula is None:
            return {"fixed": nn.Fixed(f"0 + {species}")} if with_intercepts else {}
        parts = FormulaParts.of(self.formula, table)
        for name, term in parts.terms.items():
            if isinstance(term, Smooth) and self.species_column not in term.columns:
                raise InputError(f"Each species needs its own smooth. Add `by = {self.species_column}` to {name}.")
        crossed = f" + {species}:({parts.fixed})" if Formula(parts.fixed).columns else ""
        return {"fixed": nn.Fixed(f"0 + {species}{crossed}"), **parts.terms}
