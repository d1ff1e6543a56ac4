"""Small models that between them use every part of the engine, each with its joint density written out densely."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from spatiotorch import nn
from spatiotorch.nn.terms.base import Penalty, Read, Summaries
from tests.laplace.oracle import dense_precision, dense_projection, normal_cost
from tests.surveys import small_grid, small_mesh, small_model, small_survey


class Case:
    """`predictor(u, table, offset)` is written by hand; the prior of u is that of the terms, one after another."""

    def __init__(self, model, table, reml=False):
        self.model, self.table = model.setup(table, reml=reml), table
        self.terms = [slot.term for slot in model.slots if slot.term.precision is not None]
        self.sizes = [term.precision.size for term in self.terms]
        self.data = model.observe(table)
        self._matrices = {}

    def matrix(self, term, table):
        key = id(term), id(table)
        if key not in self._matrices:
            is_fixed = isinstance(term, nn.Fixed)
            self._matrices[key] = (
                torch.tensor(term.formula(table)) if is_fixed else dense_projection(term, table),
                table,
            )
        return self._matrices[key][0]

    def predictor(self, u, table, offset=True):
        latent = dict(zip(self.terms, u.split(self.sizes), strict=True))
        columns = [torch.zeros(len(table), dtype=torch.float64) for _ in self.model.likelihood.predictors]
        for slot in self.model.slots:
            term = slot.term
            if isinstance(term, nn.Offset):
                part = torch.tensor(np.log(table["effort"].to_numpy())) if offset else 0
            elif isinstance(term, nn.Fixed):
                part = self.matrix(term, table) @ latent.get(term, term.coefficients.value)
            elif isinstance(term, Bilinear):
                means = latent[self.model["spatiotemporal"]].reshape(3, -1).mean(1)
                year = np.searchsorted([2001, 2002, 2004], table["year"])
                part = (self.matrix(term, table) @ latent[term]) * (term.level.value + (means - means.mean())[year])
            else:
                by = 1 if term.by is None else torch.tensor(table[term.by.text].to_numpy())
                part = by * (self.matrix(term, table) @ latent[term])
            columns[slot.predictor] = columns[slot.predictor] + part
        return columns[0] if len(columns) == 1 else torch.stack(columns, dim=1)

    def joint(self, u):
        log_prob = self.model.likelihood.log_prob(self.data.y, self.predictor(u, self.table), **self.data.extras)
        total = -(log_prob if self.data.weights is None else log_prob * self.data.weights).sum()
        for term, values in zip(self.terms, u.split(self.sizes), strict=True):
            if not isinstance(term, nn.Fixed):
                mean = term.latent_mean()
                total = total + normal_cost(dense_precision(term), values if mean is None else values - mean)
            if isinstance(term, Tied):
                density = self.model.likelihood.density(self.predictor(u, term.grid, offset=False))
                total = total + term.cost((torch.tensor(term.grid["area"].to_numpy()) * density).reshape(3, -1).sum(1))
        return total

    def start(self):
        return torch.zeros(sum(self.sizes), dtype=torch.float64)


class Bilinear(nn.Term):
    """A field times each year's centred mean of the spatio-temporal field."""

    def __init__(self, precision):
        super().__init__(precision)
        self.level = nn.Parameter(0.2)

    def connect(self, terms):
        years, vertices = 3, self.precision.size
        weights = np.kron(np.eye(years) - 1 / years, np.full((1, vertices), 1 / vertices))
        self._summaries = Summaries(terms["spatiotemporal"], weights)

    def summaries(self):
        return (self._summaries,)

    def design(self, table):
        year = sp.csr_matrix(np.eye(3)[np.searchsorted([2001, 2002, 2004], table["year"])])
        return nn.Design(reads=(Read(self, self.precision.project(table)), Read(self._summaries, year)))

    def forward(self, design, reads):
        return reads[:, 0] * (self.level.value + reads[:, 1])


class Tied(nn.Field):
    """A field with a mean of its own, whose yearly totals are drawn towards a series of parameters."""

    def __init__(self, precision):
        super().__init__(precision)
        self.series, self.level = nn.Parameter([3.4, 3.1, 3.6]), nn.Parameter(0.3)
        self.grid = pd.concat([small_grid().assign(year=year) for year in (2001, 2002, 2004)])

    def latent_mean(self):
        return self.level.value * torch.linspace(-1, 1, self.precision.size, dtype=torch.float64)

    def cost(self, totals):
        return 3 * (self.series.value - totals.log()).square().sum()

    def penalty(self):
        return Penalty(self.grid, np.repeat([0, 1, 2], len(self.grid) // 3), self.grid["area"].to_numpy(), self.cost)


def _with(term, **more):
    model = small_model(**more)
    terms = {slot.key: slot.term for slot in model.slots}
    return nn.LatentModel(model.response.text, model.likelihood, terms | {"more": term})


def _two_part(likelihood):
    def terms():
        return {"fixed": nn.Fixed("1 + depth"), "spatial": nn.Field(nn.Matern(small_mesh()))}

    parts = {name: terms() for name in likelihood.predictors}
    parts[likelihood.predictors[likelihood.offset_predictor]]["offset"] = nn.Offset("log(effort)")
    return nn.LatentModel("catch", likelihood, parts, time="year")


MODELS = {
    "tweedie": lambda: small_model(nn.Tweedie(), "catch"),
    "gaussian_ar1": lambda: small_model(nn.Gaussian(), "size", series=nn.AR1("year")),
    "weighted_walk": lambda: small_model(series=nn.RandomWalk("year"), weights="effort"),
    "student": lambda: small_model(nn.StudentT(), "size"),
    "reml_slope": lambda: _with(nn.Field(nn.IID("vessel"), by="depth"), formula="0 + C(year) + depth"),
    "delta": lambda: _two_part(nn.DeltaGamma()),
    "poisson_link": lambda: _two_part(nn.PoissonLinkGamma()),
    "bilinear": lambda: _with(Bilinear(nn.Matern(small_mesh()))),
    "penalised": lambda: _with(Tied(nn.Matern(small_mesh()))),
}


def make_case(name, seed=0, rows=120):
    return Case(MODELS[name](), small_survey(seed, rows), reml=name.startswith("reml"))
