"""A model with exact Gaussian-process terms, bound to its observations: predictor = f + c(θ), with f ~ N(0, K(θ))."""

from collections.abc import Collection

import pandas as pd
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.laplace.dense.blocks import SCALABLE, Blocks
from spatiotorch.laplace.dense.mode import DenseMode, ModeSearch
from spatiotorch.laplace.dense.sites import Sites
from spatiotorch.laplace.latent_layout import Layout
from spatiotorch.laplace.likelihood_parts import Expansion, Observed
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.laplace.rows import Rows
from spatiotorch.nn.likelihoods.exact import Exact
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.terms.gaussian_process import GaussianProcess

STEP = 1e-6


class DenseJoint:
    def __init__(self, model: LatentModel, table: pd.DataFrame) -> None:
        _refuse_mixtures(model)
        self.model, self.layout = model, Layout(model)
        self.observed = Observed(self.layout, table)
        self.sites = Sites.of(self.observed.rows, model.device)
        self.blocks = Blocks(self.sites)
        self.search = ModeSearch(self.observed, self.blocks)

    def constants(self) -> Tensor:
        return self.observed.rows.constants()[:, 0]

    def bind(self, table: pd.DataFrame, offset: bool, terms: Collection[str] | None = None) -> tuple[Rows, Sites]:
        rows = Rows(self.layout, table, offset=offset, terms=terms)
        return rows, Sites.of(rows, self.model.device)

    def volume(self, predictor: Tensor, variances: Tensor) -> tuple[Expansion, Tensor, Tensor]:
        """The likelihood's expansion, ½ ⟨diag Σ, W⟩, and its derivative in f, which is that of ½ log det(I + K W)."""
        inputs = (predictor if predictor.requires_grad else predictor.detach().requires_grad_())[:, None]
        expansion = self.observed.expand(inputs)
        volume = variances @ expansion.curvature[:, 0, 0] / 2
        slope = None
        if volume.requires_grad:
            (slope,) = torch.autograd.grad(volume, inputs, retain_graph=True, allow_unused=True)
        return expansion, volume, torch.zeros_like(variances) if slope is None else slope[:, 0]

    def by_term(self, weights: Tensor) -> dict[str, Tensor]:
        """Each term's K times `weights`, of shape (rows, m)."""
        return {name: self.sites.times(name, self.sites, weights) for name in self.sites.processes}

    def process_slopes(self, sites: Sites, mode: DenseMode, vector: ParameterVector) -> Tensor:
        """The derivative in θ of the process at some sites, with the weights held: shape (rows, entries of θ)."""
        total = mode.weights.new_zeros(sites.n, len(vector))
        for name in sites.processes:
            total += sites.slopes(name, self.sites, mode.weights, vector)
        return total

    def predictor_slopes(self, mode: DenseMode, vector: ParameterVector) -> Tensor:
        """The derivative in θ of the observations' predictors, with the weights held."""
        return self.process_slopes(self.sites, mode, vector) + constant_slopes(self.observed.rows, vector)


def constant_slopes(rows: Rows, vector: ParameterVector) -> Tensor:
    """∂c/∂θ: shape (rows, entries of θ)."""
    constants = rows.constants()[:, 0]
    slopes = constants.new_zeros(len(vector), rows.n)
    for slot, design, _ in rows.designs:
        if (part := slot.term(design, None)) is not None:
            part = part.clone()  # it may be a view of the parameter that is about to be moved
            for entry in vector.entries_of(slot.term):
                with vector.nudged(entry, STEP):
                    slopes[entry] += (slot.term(design, None) - part) / STEP
    return slopes.T


def is_dense(model: LatentModel) -> bool:
    return any(isinstance(slot.term, GaussianProcess) for slot in model.slots)


def _refuse_mixtures(model: LatentModel) -> None:
    if model.reml:
        raise InputError(
            "An exact Gaussian process is not fitted by REML. To integrate coefficients out, give them a prior by a "
            "term with the linear or constant kernel."
        )
    if len(model.likelihood.predictors) > 1:
        raise InputError(f"An exact Gaussian process takes no two-part family. Choose tweedie instead. Or: {SCALABLE}")
    if isinstance(model.likelihood, Exact):
        raise InputError("An exact Gaussian process needs observation error. Use the gaussian family.")
    for slot in model.slots:
        if slot.term.precision is not None or slot.term.penalty() is not None:
            raise InputError(
                f"The term '{slot.name}' has sparse latent values, which do not go beside an exact Gaussian process. "
                f"A random intercept is a GaussianProcess with the categorical kernel. For other fields: {SCALABLE}"
            )
