"""Distribution recipes on the small lattice of tests/surveys.py, and dense Gaussian algebra to judge them by."""

import math

import numpy as np
import pandas as pd
from scipy import stats

from spatiotorch.config.files import Files
from spatiotorch.config.recipe import Context
from spatiotorch.laplace.module import Laplace
from spatiotorch.models.distribution.recipe import Distribution
from spatiotorch.nn.naming import set_parameters
from tests.domains.lattice import dense_elements
from tests.surveys import small_mesh

MESH = {"vertices": "vertices", "triangles": "triangles"}


def built(table, formula, family="gaussian", tables=None, **settings):
    mesh = small_mesh()
    known = {
        "vertices": pd.DataFrame(mesh.vertices, columns=["x", "y"]),
        "triangles": pd.DataFrame(mesh.triangles, columns=["v0", "v1", "v2"]),
    }
    recipe = Distribution(formula=formula, family=family, **{"mesh": MESH, "time": "year"} | settings)
    return recipe.build(table, Context(Files(tables=known | (tables or {}))))


def nll_at(model, table, values, reml=False):
    set_parameters(model.setup(table, reml=reml), fixed=values)
    return Laplace(model, table)().item()


def matern_covariance(reach, mesh=None):
    mass, stiffness = dense_elements(mesh or small_mesh())
    operator = 8 / reach**2 * mass + stiffness
    return np.linalg.inv(operator @ np.linalg.solve(mass, operator) / (32 * math.pi / reach**2))


def field_covariance(table, reach):
    projection = small_mesh().project(table).toarray()
    return projection @ matern_covariance(reach) @ projection.T


def same(values):
    return np.equal.outer(np.asarray(values), np.asarray(values)).astype(float)


def normal_nll(residual, covariance):
    return -stats.multivariate_normal(cov=stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))).logpdf(
        np.asarray(residual)
    )


def restricted_nll(y, design, covariance):
    """With a flat prior of density 1 on the coefficients."""
    weighted = np.linalg.solve(covariance, design)
    information = design.T @ weighted
    residual = y - design @ np.linalg.solve(information, weighted.T @ y)
    return normal_nll(residual, covariance) + np.linalg.slogdet(information / (2 * math.pi))[1] / 2
