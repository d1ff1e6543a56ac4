"""Models written in Python that together use every class that can be saved. Each gives a model, table and options."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely
import torch
from torch import distributions as d

import spatiotorch as st
from spatiotorch import graphical as g
from spatiotorch import nn
from spatiotorch.nn.kernels.library import gpytorch
from spatiotorch.nn.precisions.variables import Link
from spatiotorch.nn.terms.effort import Effort
from tests.domains.lattice import lattice
from tests.joint_gp_cases import joint_model, small_counts
from tests.path_models import TREE, kelp_series
from tests.surveys import small_grid, small_mesh, small_model, small_survey

VESSELS = ["Anne", "Björk", "Cleo", "Dora"]


def survey():
    return small_survey(rows=90, years=(2001, 2002, 2003))


def fields():
    barrier = nn.Barrier(small_mesh(), [shapely.box(1, -1, 2, 1)], range_fraction=0.2, anisotropy=True)
    matern = nn.Matern(lattice(3, 3, 2.0), range=2.5, anisotropy=barrier.anisotropy, projection="nearest")
    known = nn.KnownPrecision("vessel", sp.diags_array([1.0, 2.0, 3.0, 4.0]), np.array(VESSELS))
    terms = {
        "fixed": nn.Fixed("1 + scale(depth)"),
        "offset": nn.Offset("log(effort)"),
        "spatial": nn.Field(barrier),
        "changes": nn.Field(nn.Kronecker(nn.AR1("year", extra=range(2004, 2006)), matern)),
        "slope": nn.Field(nn.RandomWalk("year"), by="depth"),
        "boats": nn.Field(known),
    }
    priors = {"spatial.range": nn.priors.PCRange(1, 0.05), "spatial.sd": d.HalfCauchy(1.0)}
    options = {"fixed": {"boats.sd": 0.3, "Intercept": 0.8}, "priors": priors | {"stretch": d.Normal(0.0, 0.5)}}
    return nn.LatentModel("catch", nn.Tweedie(), terms), survey(), options


def smooths():
    table = survey()
    terms = nn.formula_terms("1 + s(depth, k = 4) + (1 + x | vessel) + (1 | year)", table)
    return nn.LatentModel("size", nn.StudentT(df=5), terms, weights="effort"), table, {"reml": True}


def families():
    table = survey()
    single = {
        "beta": (nn.Beta(), table["effort"] / 2),
        "binomial": (nn.Binomial(trials=2), table["present"]),
        "gamma": (nn.Gamma(), table["effort"]),
        "gaussian": (nn.Gaussian(), table["size"]),
        "lognormal": (nn.Lognormal(), table["effort"]),
        "nbinom1": (nn.NegativeBinomial1(), table["count"]),
        "nbinom2": (nn.NegativeBinomial2(), table["count"]),
        "encounter": (nn.EncounterLognormal(), table["catch"]),
    }
    long = pd.concat([table[["depth"]].assign(kind=name, y=y).head(30) for name, (_, y) in single.items()])
    family = nn.ByGroup("kind", {name: family for name, (family, _) in single.items()})
    return nn.LatentModel("y", family, {"fixed": nn.Fixed("0 + kind")}), long, {}


def _two_parts(family):
    def case():
        boats = nn.IID("vessel")
        terms = {name: {"fixed": nn.Fixed("1"), "a.b": nn.Field(boats)} for name in family().predictors}
        return nn.LatentModel("catch", family(), terms), survey(), {}

    return case


def changed():
    """Changes made after construction, both before and after a set-up on another table."""
    table = survey()
    first, second = nn.Matern(small_mesh()), nn.Matern(small_mesh())
    second.range, second.projection = first.range, "nearest"
    first.range.fix(2.0)
    terms = {"fixed": nn.Fixed("scale(depth)"), "a": nn.Field(first), "b": nn.Field(second, by="depth")}
    model = nn.LatentModel("count", nn.Poisson(), terms).add_term("boats", nn.Field(nn.IID("vessel")))
    model.add_term("years", nn.Field(nn.IID("year")))
    model["boats"].precision.sd = nn.Parameter(0.3, nn.constraints.Closed(0.1, 0.5), prior=d.Uniform(0.0, 1.0))
    model["years"].precision.base = nn.AR1("year")
    model.time = "year"
    model.setup(table[table["vessel"] != "Dora"].head(40))
    model["b"].precision.sd = model["a"].sd
    model["years"].precision.sd = nn.Parameter(0.2, nn.constraints.Open(0.01, 2.0))
    model["years"].requires_grad_(False)
    return model, table, {}


def paths():
    long = kelp_series(32).melt("year", var_name="variable").dropna()
    links = [Link("urchin", "urchin", "noise"), Link("kelp", "kelp", "noise")]
    grazing = g.Coefficient("grazing", start=-0.3) * g.Arrow("variable", "urchin", "kelp")
    carried = g.Coefficient("carried") * g.Lag("year") * g.Matrix("variable", torch.eye(2)) * g.Identity()
    exogenous = nn.Kronecker(g.Variables("variable", ["urchin", "kelp"], links), g.Steps("year"))
    terms = {"means": nn.Fixed("0 + C(variable)"), "field": g.PathField(grazing + 0.5 * carried, exogenous)}
    return nn.LatentModel("value", nn.Exact(), terms), long, {}


def graphs_and_trees():
    table, tree = survey().assign(taxon=np.resize(list("ABCDEFGH"), 90)), g.Tree.parse(TREE)
    cells = g.Places("cell", g.Graph.grid(table, cell_size=1.3, fill=False))
    fleet = g.Places("vessel", g.Graph.from_edges(pd.DataFrame({"a": VESSELS[:3], "b": VESSELS[1:]})))
    spread = g.PathPrecision(0.1 * g.Diffusion("cell") + 0.5 * g.Lag("year"), nn.Kronecker(g.Steps("year"), cells))
    terms = {
        "fixed": nn.Fixed("1"),
        "spread": nn.Field(spread),
        "fleet": nn.Field(g.PathPrecision(0.4 * g.Neighbours("vessel"), fleet)),
        "descent": nn.Field(g.PathPrecision(0.7 * g.Ancestor("taxon"), g.Nodes("taxon", tree))),
        "evolution": nn.Field(g.Evolution("taxon", tree)),
    }
    return nn.LatentModel("count", nn.Poisson(), terms), table, {}


def kernels():
    k = gpytorch.kernels
    bounded = k.MaternKernel(nu=0.5, active_dims=[0], lengthscale_constraint=gpytorch.constraints.Interval(0.3, 4.1))
    periodic = k.PeriodicKernel(active_dims=[1])
    periodic.period_length = 2.5
    periodic.raw_period_length.requires_grad_(False)
    terms = {
        "own": nn.GaussianProcess(["x", "y"], k.ScaleKernel(bounded) + periodic * k.RQKernel(ard_num_dims=2)),
        "named": nn.GaussianProcess("depth", "matern32", species="species", correlated=True, only=("cod", "hake")),
        "effort": Effort("species", dict.fromkeys(["cod", "hake", "ling"], "effort")),
    }
    return joint_model(terms), small_counts(8), {}


def scalable():
    terms = {
        "depth": nn.BasisProcess("depth", size=5, species="species", factors=1),
        "space": nn.CoregionalisedField(nn.Matern(lattice(3, 3, 2.0)), species="species"),
    }
    return joint_model(terms), small_counts(), {}


def community():
    table = survey().assign(species=np.repeat(["cod", "hake"], 45))
    dynamics = nn.Dynamics(nn.Matern(lattice(3, 3, 2.0)), "year", "species", rank=1)
    return nn.LatentModel("count", nn.Poisson(), {"fixed": nn.Fixed("0 + species"), "dynamics": dynamics}), table, {}


def moving():
    table = survey().assign(species=np.repeat(["cod", "hake"], 45))
    space = nn.NonstationaryMatern(lattice(3, 3, 2.0), small_grid(), range_by="depth", sd_by="y")
    climate = pd.DataFrame({"year": range(2001, 2006), "warmth": [0.3, -1, 0.5, 1, 2]})
    settings = {"links": ["cod -> hake"], "growth": "warmth", "interactions_by": "warmth", "covariates": climate}
    settings |= {"productivity_covariance": "full", "movement": {"cod": g.Movement("space", "depth")}}
    terms = {"dynamics": nn.Dynamics(space, "year", "species", **settings), "shared": nn.CoregionalisedField(space)}
    return nn.LatentModel("count", nn.Poisson(), terms), table, {"priors": {"interactions": d.Normal(0.0, 1.0)}}


def _density_dependence(method):
    def case():
        table, plain = survey(), small_model(formula="0 + C(year)")
        more = {} if method == "temporal_effect" else {"grid": small_grid(), "area": "area", "progress": False}
        return st.density_dependence.with_response(plain, table, method, **more), table, {}

    return case


CASES = {
    **{case.__name__: case for case in (fields, smooths, families, changed, paths, graphs_and_trees, kernels)},
    **{case.__name__: case for case in (scalable, community, moving)},
    **{
        family.__name__: _two_parts(family)
        for family in (nn.DeltaGamma, nn.DeltaLognormal, nn.PoissonLinkGamma, nn.PoissonLinkLognormal)
    },
    **{method: _density_dependence(method) for method in ("temporal_effect", "two_stage", "lagrange")},
}
