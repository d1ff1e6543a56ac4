"""The negative log marginal likelihood as a torch module."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from spatiotorch.errors import InputError
from spatiotorch.laplace.dense.engine import DenseEngine
from spatiotorch.laplace.dense.joint import is_dense
from spatiotorch.laplace.engine import Engine
from spatiotorch.laplace.sparse.engine import SparseEngine
from spatiotorch.laplace.tolerances import FINEST
from spatiotorch.nn.model import LatentModel


class Laplace(torch.nn.Module):
    """Integrates a model's latent values out by the Laplace approximation.

    Calling it gives the negative log marginal likelihood of `table`, less any log priors, and `backward` gives the
    exact gradient, so any torch optimiser can train it. The model is set up on the table unless it already is, and is
    trained in place. A call raises `NumericalError` at parameter values where the model cannot be evaluated.

    Attributes:
        tolerance: the Newton decrement at which the search for the mode stops.
        nll: the latest value without the priors.
    """

    def __init__(self, model: LatentModel, table: pd.DataFrame) -> None:
        super().__init__()
        self.model = model if model.is_set_up else model.setup(table)
        self.table = table
        self.tolerance = FINEST
        self.nll = torch.tensor(torch.nan, dtype=torch.float64)
        self._built: tuple[torch.device, Engine] | None = None

    @property
    def engine(self) -> Engine:
        """Built on first use, and again if the model has moved to another device."""
        if self._built is None or self._built[0] != self.model.device:
            kind = DenseEngine if is_dense(self.model) else SparseEngine
            self._built = self.model.device, kind(self.model, self.table)
        return self._built[1]

    def forward(self) -> Tensor:
        if torch.is_inference_mode_enabled():
            raise InputError("Finding the mode needs autograd. Use torch.no_grad(), or Trainer(inference_mode=False).")
        if self.model.get_buffer("_anchor").dtype != torch.float64:
            raise InputError("The model was cast to a lower precision. Build it again and keep it in float64.")
        value, surrogate = self.engine.evaluate(self.tolerance)
        self.nll = value
        if surrogate is not None:
            value = _WithGradientOf.apply(value, surrogate)
        log_prior = self.model.total_log_prior()
        return value if log_prior is None else value - log_prior


class _WithGradientOf(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, value: Tensor, surrogate: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor]:
        if torch.is_grad_enabled():
            raise NotImplementedError("Laplace has first derivatives only. Take differences of its gradient.")
        return None, gradient
