"""Dense algebra for a model with one predictor, and small fits that several test files share."""

from functools import cache

import numpy as np
import scipy.linalg

from spatiotorch import nn
from tests.surveys import quiet_fit, small_mesh, small_model, small_survey


def dense_parts(fit):
    """The design A of the latent values, their precision Q, and the rest of the predictor."""
    terms = [slot.term for slot in fit.model.slots if slot.term.precision is not None]
    design = np.hstack([term.design(fit.table).matrix.toarray() for term in terms])
    precision = scipy.linalg.block_diag(*(term.precision.to_scipy().toarray() for term in terms))
    mode = np.concatenate([values.numpy() for values in fit.posterior.latent.values()])
    return design, precision, fit.predict()["link"].to_numpy() - design @ mode


def kriged(covariance, rest, y, noise, train, test):
    """The mean and variance of the predictor at `test`, given Gaussian observations at `train`."""
    cross = covariance[np.ix_(train, test)]
    gain = np.linalg.solve(covariance[np.ix_(train, train)] + np.diag(noise[train]), cross)
    return rest[test] + gain.T @ (y - rest)[train], covariance.diagonal()[test] - (gain * cross).sum(0)


def prior_covariance(fit):
    design, precision, rest = dense_parts(fit)
    return design @ np.linalg.solve(precision, design.T), rest


def estimate(fit, name):
    return fit.parameters.loc[name, "estimate"]


@cache
def count_fit():
    return quiet_fit(small_model(), small_survey())


@cache
def weighted_gaussian_fit():
    table = small_survey(rows=120).assign(weight=np.resize([1.0, 2.0, 0.5, 0.0, 1.0], 120))
    return quiet_fit(small_model(nn.Gaussian(), "size", weights="weight"), table.set_axis(range(500, 380, -1)))


@cache
def delta_fit():
    def terms():
        return {"fixed": nn.Fixed("1 + depth"), "spatial": nn.Field(nn.Matern(small_mesh()))}

    names = nn.PoissonLinkGamma.predictors
    model = nn.LatentModel("catch", nn.PoissonLinkGamma(), {name: terms() for name in names})
    fixed = {f"{name}.spatial.{key}": value for name in names for key, value in (("range", 2), ("sd", 0.4))}
    return quiet_fit(model, small_survey(rows=150), fixed=fixed)


@cache
def species_fit():
    table = small_survey().assign(fish=np.resize(["cod", "$hake$"], 240), trials=30.0)
    table["count"] = table["count"].clip(upper=30)
    likelihood = nn.ByGroup("fish", {"cod": nn.Poisson(), "$hake$": nn.Binomial("trials")})
    terms = {
        "fixed": nn.Fixed("0 + C(fish) + depth"),
        "spatial": nn.Field(nn.Kronecker(nn.IID("fish"), nn.Matern(small_mesh()))),
    }
    return quiet_fit(nn.LatentModel("count", likelihood, terms, species="fish", time="year"), table)


@cache
def exact_fit():
    table = small_survey(rows=40).assign(step=np.arange(40) + np.arange(40) // 7)
    table["size"] = table["size"].cumsum() - np.linspace(0, 30, 40)
    terms = {"fixed": nn.Fixed("1"), "series": nn.Field(nn.AR1("step"))}
    return quiet_fit(nn.LatentModel("size", nn.Exact(), terms, time="step"), table)
