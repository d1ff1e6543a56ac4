"""Modules as a user would write them, with nothing but the public interface."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from spatiotorch import graphical as g
from spatiotorch import nn


class Membrane(nn.Precision):
    """Q = C / range² + G on a mesh."""

    def __init__(self, mesh):
        super().__init__()
        self.mesh, elements = mesh, mesh.elements()
        corners = mesh.triangles
        self.pattern = nn.Pattern(mesh.n_vertices, corners.ravel(), np.roll(corners, 1, axis=1).ravel())
        rows, cols = self.pattern.rows, self.pattern.cols
        self.register_buffer("mass", torch.tensor(elements.mass[rows] * (rows == cols)))
        self.register_buffer("stiffness", torch.tensor(elements.stiffness.toarray()[rows, cols]))
        self.range = nn.Parameter(mesh.extent / 3, nn.constraints.Open())
        self.range.fix(mesh.extent / 3)

    @property
    def columns(self):
        return self.mesh.coordinates

    def values(self):
        return self.mass / self.range.value**2 + self.stiffness

    def project(self, table):
        return sp.csr_matrix(self.mesh.project(table))


class Years(nn.Precision, nn.OverTime):
    """A random walk."""

    columns = ("year",)

    def setup(self, table):
        self.first, self.last = table["year"].min(), table["year"].min()
        self.extend(table)

    def covers(self, table):
        return table["year"].max() <= self.last

    def extend(self, table):
        self.last = max(self.last, table["year"].max())
        size = int(self.last - self.first + 1)
        self.pattern = nn.Pattern(size, np.arange(1, size), np.arange(size - 1))
        rows, cols = self.pattern.rows, self.pattern.cols
        self.register_buffer("constant", torch.tensor(np.where(rows == cols, 2.0 - (rows == size - 1), -1)), False)

    def values(self):
        return self.constant

    def entries(self):
        return pd.DataFrame({"year": range(self.first, self.last + 1)})

    def project(self, table):
        return sp.identity(self.size, format="csr")[(table["year"] - self.first).to_numpy(dtype=int)]


class Trend(nn.Term, nn.VariesBy):
    def __init__(self, space):
        super().__init__(nn.Field(space).precision)

    @property
    def columns(self):
        return (*self.precision.columns, "year")

    def multiplier(self, table):
        return (table["year"].to_numpy() - 2003) / 10

    def design(self, table):
        return nn.Design(sp.csr_matrix(sp.diags_array(self.multiplier(table)) @ self.precision.project(table)))


class Web(nn.Module):
    """A lower triangular matrix."""

    def __init__(self, start=(-0.4, 0.1, -0.4)):
        super().__init__()
        self.effect = nn.Parameter(list(start))

    def forward(self):
        a, b, c = self.effect.value
        return torch.stack([a, 0 * a, b, c]).reshape(2, 2)


class Pair(nn.Term, nn.HasInteractions, nn.HasPaths):
    """Two variables with a productivity of 1, which is the term's own account of itself."""

    def __init__(self):
        self.names = ["a", "b"]
        web = Web((0.5, 0.2, 0.5))
        paths = g.Matrix("variable", web) * g.Lag("year")
        super().__init__(g.PathPrecision(paths, nn.Kronecker(g.Variables("variable", self.names), g.Steps("year"))))
        self.web = web

    def design(self, table):
        return nn.Design(self.precision.project(table))

    def as_paths(self):
        return self.precision

    def gompertz(self):
        return nn.Gompertz(self.names, self.web() - torch.eye(2), productivity=torch.ones(2, dtype=torch.float64))


class MeanAndSpread(nn.Likelihood):
    predictors = ("mean", "spread")

    def log_prob(self, y, eta):
        return torch.distributions.Normal(eta[..., 0], eta[..., 1].exp(), validate_args=False).log_prob(y)

    def mean(self, eta):
        return eta[..., 0]


class Multinomial(nn.Likelihood):
    predictors, mean_labels = ("b", "c"), ("a", "b", "c")

    def mean(self, eta):
        return torch.cat([torch.zeros_like(eta[..., :1]), eta], -1).softmax(-1)

    def log_prob(self, y, eta):
        return (self.mean(eta).log() * torch.nn.functional.one_hot(y.long(), 3)).sum(-1)
