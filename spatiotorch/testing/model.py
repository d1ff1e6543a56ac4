"""What every contract checks of a small model that holds the module: its likelihood, its gradient and its saving."""

import math
import tempfile
import warnings
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.testing import assert_close

from spatiotorch.errors import ConvergenceWarning, DiagnosticWarning
from spatiotorch.laplace.module import Laplace
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.nn.likelihoods.base import as_eta
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.terms.base import Summaries, Term
from spatiotorch.runs.loading import load
from spatiotorch.training.fitting import fit

STEP = 1e-5


def seeded(seed: int = 0) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def normal(*shape: int, seed: int = 0) -> Tensor:
    return torch.randn(shape, dtype=torch.float64, generator=seeded(seed))


class ModelContract(ABC):
    @abstractmethod
    def make(self) -> Any:
        """A new instance of the module."""

    @abstractmethod
    def _model(self) -> tuple[LatentModel, pd.DataFrame]:
        """A model of a new instance, not set up, and its observations."""

    def _stirred(self) -> Laplace:
        """Every parameter is moved off its start, where a term that is zero would hide a fault."""
        laplace = Laplace(*self._model())
        vector = ParameterVector(laplace.model)
        vector.set(vector.get() + 0.1 * normal(len(vector), seed=1).clamp(-1, 1))
        return laplace

    def test_likelihood_equals_dense_calculation(self) -> None:
        laplace = self._stirred()
        laplace()
        expected = dense_nll(laplace.model, laplace.table, laplace.engine.latent())
        assert_close(laplace.nll.detach(), expected, rtol=1e-8, atol=1e-7)

    def test_gradient_of_likelihood_equals_finite_differences(self) -> None:
        laplace = self._stirred()
        vector = ParameterVector(laplace.model)
        gradient, start = vector.gradient(laplace()), vector.get()

        def at(values: Tensor) -> Tensor:
            vector.set(values)
            return laplace().detach()

        for direction in normal(3, len(vector), seed=2):
            difference = (at(start + STEP * direction) - at(start - STEP * direction)) / (2 * STEP)
            assert_close(gradient @ direction, difference, rtol=1e-4, atol=1e-4)

    def test_fit_saves_and_loads(self) -> None:
        with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", DiagnosticWarning)
            fitted = fit(*self._model(), max_steps=2, standard_errors=False, progress=False, device="cpu")
            fitted.save(Path(folder) / "fit")
            loaded = load(Path(folder) / "fit", self._model()[0], device="cpu")
        links = [each.posterior.predictors(fitted.table, uncertainty="none")[0] for each in (fitted, loaded)]
        assert_close(*links, rtol=1e-5, atol=1e-5)


def dense_nll(model: LatentModel, table: pd.DataFrame, near: dict[str, Tensor]) -> Tensor:
    """The Laplace approximation from dense matrices and autograd alone, at the mode that is near these values."""
    data = model.observe(table)
    slots = [slot for slot in model.slots if slot.term.precision is not None]
    precisions = [p.pattern.to_dense(p.values()).detach() for slot in slots if (p := slot.term.precision) is not None]
    designs = [slot.term.design(table) for slot in model.slots]

    def joint(u: Tensor) -> Tensor:
        parts = u.split([len(precision) for precision in precisions])
        latent = {slot.term: part for slot, part in zip(slots, parts, strict=True)}
        eta, total = [torch.zeros_like(data.y) for _ in model.likelihood.predictors], u.new_zeros(())
        for slot, design in zip(model.slots, designs, strict=True):
            reads = [_dense(read.matrix) @ _source(read.source, latent) for read in design.reads]
            stacked, constants = torch.stack(reads, 1) if reads else None, slot.term.read_constants(design)
            part = slot.term(design, stacked if constants is None else stacked + constants)  # type: ignore[operator]
            linear = 0 if design.matrix is None else _dense(design.matrix) @ latent[slot.term]
            eta[slot.predictor] = eta[slot.predictor] + linear + (0 if part is None else part)
        for (term, part), precision in zip(latent.items(), precisions, strict=True):
            away = part if (mean := term.latent_mean()) is None else part - mean
            total = total + (away @ precision @ away - torch.logdet(precision / (2 * math.pi))) / 2
        return total - model.likelihood.log_prob(data.y, as_eta(torch.stack(eta, 1)), **data.extras).sum()

    u = torch.cat([near[slot.name] for slot in slots]).detach()
    hessian = torch.autograd.functional.hessian(joint, u, vectorize=True)
    for _ in range(3):
        u = u - torch.linalg.solve(hessian, torch.autograd.functional.jacobian(joint, u))
    hessian = torch.autograd.functional.hessian(joint, u, vectorize=True)
    return (joint(u) + torch.logdet(hessian / (2 * math.pi)) / 2).detach()


def _dense(matrix: Any) -> Tensor:
    return torch.tensor(matrix.toarray(), dtype=torch.float64)


def _source(source: Term | Summaries, latent: dict[Term, Tensor]) -> Tensor:
    return torch.tensor(source.weights) @ latent[source.term] if isinstance(source, Summaries) else latent[source]
