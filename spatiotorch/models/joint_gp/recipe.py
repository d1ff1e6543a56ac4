"""The additive multivariate Gaussian process of Vanhatalo, Hartmann and Veneranta (2020): for species j,

    f_j = intercept_j + Σ_terms Σ_l L[j, l] g_l(inputs),

with a family for each species. Its parameters are estimated by their posterior mode.
"""

from typing import Any, Literal, Self

import pandas as pd
from pydantic import Field as Setting
from pydantic import SerializerFunctionWrapHandler, field_serializer, model_validator

from spatiotorch import nn
from spatiotorch.config.base_settings import Settings
from spatiotorch.config.files import Files
from spatiotorch.config.mesh_settings import MeshSettings
from spatiotorch.config.recipe import Context, FamilySetting, likelihood_from, only
from spatiotorch.config.species import SpeciesRecipe
from spatiotorch.domains.tree import Tree
from spatiotorch.errors import InputError
from spatiotorch.formulas.expression import Expression
from spatiotorch.models.joint_gp.starts import choose_start
from spatiotorch.nn.kernels.relatedness import Related, Traits
from spatiotorch.nn.kernels.species import CorrelationPrior
from spatiotorch.nn.terms.coregionalised import BOUNDARY, SIZE, BasisProcess, CoregionalisedField
from spatiotorch.nn.terms.effort import Effort
from spatiotorch.nn.terms.gaussian_process import GaussianProcess
from spatiotorch.tables import Levels

_LOG_LINK = (
    nn.Poisson,
    nn.NegativeBinomial1,
    nn.NegativeBinomial2,
    nn.Tweedie,
    nn.Gamma,
    nn.Lognormal,
    nn.EncounterLognormal,
)
INTERCEPT_VARIANCE = 10  # that of the paper. It alone is widened to reach a response in large units.
_OWN_NAMES = ("intercept", "effort", "fixed")
_SCALABLE_KEYS = {"size", "boundary", "mesh"}


class RelatedSettings(Settings):
    """Where the correlations among species come from: one file, of a tree, of traits or of a matrix."""

    tree: str | None = None
    traits: str | None = None
    matrix: str | None = None
    species: str | None = None
    columns: list[str] | None = Setting(default=None, min_length=1)

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if [self.tree, self.traits, self.matrix].count(None) != 2:
            raise ValueError("`correlated` is true, false, or has one of `tree`, `traits` and `matrix`")
        if self.traits is None and (self.species or self.columns):
            raise ValueError("`species` and `columns` go with `traits`")
        return self

    def read(self, files: Files) -> Related:
        if self.tree is not None:
            return Tree.parse(files.text(self.tree), self.tree)
        if self.traits is not None:
            return Traits(files.table(self.traits), self.species, self.columns)
        return files.table(str(self.matrix))


class TermSettings(Settings):
    inputs: list[str] = Setting(min_length=1)
    kernel: Literal["rbf", "matern32", "linear", "quadratic", "categorical"] = "rbf"
    correlated: bool | RelatedSettings = False
    factors: int | None = Setting(default=None, ge=1)
    only: list[str] | None = Setting(default=None, min_length=1)
    additive: bool = False
    size: int = Setting(default=SIZE, ge=2)
    boundary: float = Setting(default=BOUNDARY, gt=1)
    mesh: MeshSettings | None = None
    crs: str | None = None

    @model_validator(mode="after")
    def _fits_a_mesh(self) -> Self:
        if self.mesh is not None and (len(self.inputs) != 2 or self.additive or self.kernel != "matern32"):
            raise ValueError("a term with a `mesh` has the two coordinates as its `inputs`, and `kernel: matern32`")
        if self.mesh is not None and any(list(Expression(text).columns) != [text.strip("`")] for text in self.inputs):
            raise ValueError("the `inputs` of a term with a `mesh` are plain columns: convert their units in the table")
        if self.crs is not None and self.mesh is None:
            raise ValueError("`crs` projects longitude and latitude for a `mesh`, which this term lacks")
        return self

    def parts(self, name: str) -> dict[str, list[str]]:
        """The inputs of each term that this stands for, by name."""
        if not self.additive:
            return {name: self.inputs}
        short = self.inputs if self.kernel == "categorical" else [", ".join(Expression(x).columns) for x in self.inputs]
        labels = short if len(set(short)) == len(short) else self.inputs
        return {f"{name}({label})": [text] for label, text in zip(labels, self.inputs, strict=True)}


class JointGP(SpeciesRecipe):
    type: Literal["joint_gp"] = "joint_gp"
    effort: str | dict[str, str] | None = None
    intercept_variance: float = Setting(default=INTERCEPT_VARIANCE, ge=0)
    formula: str | None = None
    terms: dict[str, TermSettings] = Setting(min_length=1)
    correlation_prior: CorrelationPrior | None = None
    scalable: bool = False
    starts: int | None = Setting(default=None, ge=1)

    @model_validator(mode="after")
    def _terms_are_usable(self) -> Self:
        for name, term in self.terms.items():
            if name in _OWN_NAMES:
                raise ValueError(f"the model has a term '{name}' of its own: call yours something else")
            given = sorted(_SCALABLE_KEYS & term.model_dump(exclude_defaults=True).keys())
            if given and not self.scalable:
                raise ValueError(f"`{given[0]}` in the term '{name}' is an approximation, and needs `scalable: true`")
        return self

    @field_serializer("terms", mode="wrap")
    def _in_effect(self, terms: dict[str, TermSettings], dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        keys = TermSettings.model_fields.keys() - (() if self.scalable else _SCALABLE_KEYS)
        return {name: only(term, keys) for name, term in dump(terms).items()}

    def build(self, table: pd.DataFrame, context: Context | None = None) -> nn.LatentModel:
        context, column = context or Context(), self.species_column
        species = Levels(table, column).labels
        efforts = self._efforts(species)
        families = {name: _family(name, setting, efforts.get(name)) for name, setting in self.families(species).items()}
        terms: dict[str, nn.Term] = {}
        if offsets := {name: text for name, text in efforts.items() if isinstance(families[name], _LOG_LINK)}:
            terms["effort"] = Effort(column, offsets)
        if self.formula is not None:
            terms["fixed"] = nn.Fixed(self.formula)
        if self.intercept_variance:
            kind = BasisProcess if self.scalable else GaussianProcess
            terms["intercept"] = intercept = kind([], "constant", species=column, variance=self.intercept_variance)
            sharing = intercept.sharing if isinstance(intercept, GaussianProcess) else intercept.precision.sharing
            sharing.widens = self.intercept_variance == INTERCEPT_VARIANCE
        for key, settings in self.terms.items():
            for name, inputs in settings.parts(key).items():
                if name in terms:
                    raise InputError(f"Two terms are called '{name}'. Rename one, or list each input once.")
                terms[name] = self._term(name, settings, inputs, table, context)
        model = nn.LatentModel(self.response_column, nn.ByGroup(column, families), terms, species=column)
        choose_start(model, table, self.starts, context)
        return model

    def _efforts(self, species: list[str]) -> dict[str, str]:
        if not isinstance(self.effort, dict):
            return {} if self.effort is None else dict.fromkeys(species, self.effort)
        if unknown := [name for name in self.effort if name not in species]:
            raise InputError(f"`effort` names '{unknown[0]}', but the species are {', '.join(species)}.")
        return self.effort

    def _term(
        self, name: str, settings: TermSettings, inputs: list[str], table: pd.DataFrame, context: Context
    ) -> nn.Term:
        sharing: dict[str, Any] = settings.model_dump(include={"correlated", "factors", "only"})
        sharing |= {"species": self.species_column, "correlation_prior": self.correlation_prior}
        if isinstance(settings.correlated, RelatedSettings):
            sharing["correlated"] = settings.correlated.read(context.files)
        if not self.scalable:
            return GaussianProcess(inputs, settings.kernel, **sharing)
        if settings.mesh is None:
            return BasisProcess(inputs, settings.kernel, size=settings.size, boundary=settings.boundary, **sharing)
        coordinates = [text.strip("`") for text in inputs]
        mesh = settings.mesh.build(table, coordinates, settings.crs, context.files, owner=f"term {name}")
        return CoregionalisedField(settings.mesh.matern(mesh, context.files, table=table), **sharing)


def _family(species: str, setting: FamilySetting, effort: str | None) -> nn.Likelihood:
    family = likelihood_from(setting)
    if len(family.predictors) > 1:
        raise InputError(f"The family of {species} has two parts, which joint_gp does not take. Use tweedie.")
    if isinstance(family, nn.NegativeBinomial2):
        family.dispersion.priors[None] = nn.priors.Gamma(2, 0.1)
    if effort is None or isinstance(family, _LOG_LINK):
        return family
    if isinstance(family, nn.Binomial) and "trials" not in setting:
        return likelihood_from(setting, trials=effort)
    reason = "its own `trials`" if isinstance(family, nn.Binomial) else "no use for effort"
    raise InputError(
        f"The family of {species} has {reason}. Give `effort` for the other species only, as in {{cod: volume}}."
    )
