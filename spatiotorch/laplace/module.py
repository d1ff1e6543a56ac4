"""The negative log marginal likelihood as a torch module."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from spatiotorch.errors import InputError, NumericalError
from spatiotorch.laplace.dense.engine import DenseEngine
from spatiotorch.laplace.dense.joint import is_dense
from spatiotorch.laplace.engine import Engine
from spatiotorch.laplace.sparse.engine import SparseEngine
from spatiotorch.laplace.tolerances import FINEST
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.torch_layers import explaining_float32


class Laplace(torch.nn.Module):
    """Integrates a model's latent values out by the Laplace approximation.

    Calling it gives the negative log marginal likelihood of `table`, less any log priors, and `backward` gives the
    exact gradient, so any torch optimiser can train it. The model is set up on the table unless it already is, and is
    trained in place. A call raises `NumericalError` at parameter values where the model cannot be evaluated.

    Attributes:
        tolerance: the Newton decrement at which the search for the mode stops.
        nll: the latest value without the priors.
        inner_iterations: those of all searches for the mode so far.
    """

    def __init__(self, model: LatentModel, table: pd.DataFrame) -> None:
        super().__init__()
        require_model_and_table(model, table, "Laplace")
        if model.prepare_table is not None:
            table = model.prepare_table(table)
        self.model = model if model.is_set_up else model.setup(table)
        self.table = table
        self.tolerance = FINEST
        self.nll = torch.tensor(torch.nan, dtype=torch.float64)
        self.inner_iterations = 0
        self._built: tuple[torch.device, Engine] | None = None
        self._latent: dict[str, Tensor] | None = None

    @property
    def engine(self) -> Engine:
        """Built on first use, and again if the model has moved to another device or been copied. It keeps its mode."""
        if self._built is None or self._built[0] != self.model.device:
            kind = DenseEngine if is_dense(self.model) else SparseEngine
            latent = self._latest_mode()
            try:
                with explaining_float32():
                    engine = kind(self.model, self.table)
                    if latent is not None:
                        engine.resume(latent)
                        with torch.no_grad(), suppress(NumericalError):
                            engine.evaluate(self.tolerance)
            except AttributeError as error:
                # Torch would replace it by its own, which says that this module has no attribute 'engine'.
                raise RuntimeError(f"The model could not be prepared for fitting: {error}") from error
            self._built, self._latent = (self.model.device, engine), None
        return self._built[1]

    def start_from(self, latent: Mapping[str, Tensor] | None) -> None:
        """Seek the next mode from these latent values, such as a checkpoint's, once the parameters have been loaded."""
        self._built, self._latent = None, None if latent is None else dict(latent)

    def _latest_mode(self) -> dict[str, Tensor] | None:
        if self._built is None or self._built[1].state is None:
            return self._latent
        return {name: values.detach().cpu() for name, values in self._built[1].latent().items()}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_built": None, "_latent": self._latest_mode(), "nll": self.nll.detach()}

    def forward(self) -> Tensor:
        if torch.is_inference_mode_enabled():
            raise InputError("Finding the mode needs autograd. Use torch.no_grad(), or Trainer(inference_mode=False).")
        if self.model.get_buffer("_anchor").dtype != torch.float64:
            raise InputError("The model was cast to a lower precision. Build it again and keep it in float64.")
        engine = self.engine
        with explaining_float32():
            value, surrogate = engine.evaluate(self.tolerance)
        self.nll = value
        self.inner_iterations += engine.iterations
        if surrogate is not None:
            value = _WithGradientOf.apply(value, surrogate)
        log_prior = self.model.total_log_prior()
        return value if log_prior is None else value - log_prior


def require_model_and_table(model: object, table: object, caller: str) -> None:
    """Say what to do about the usual first tries: a formula, a config or a fit for the model, or the two swapped."""
    if not isinstance(model, LatentModel):
        one_call = "spatiotorch.distribution.fit(table, formula=..., family=...)"
        kind, advice = type(model).__name__, f"Build one with nn.LatentModel, or call {one_call}."
        if isinstance(model, pd.DataFrame):
            advice = f"Call {caller}(model, table)." if isinstance(table, LatentModel) else f"Call {one_call}."
        elif isinstance(model, str) and "~" in model:
            kind, advice = "formula", f"Call {one_call}."
        elif isinstance(model, str | os.PathLike | Mapping):
            advice = "To fit a config, call spatiotorch.read_config(config).fit()."
        elif hasattr(model, "recipe"):
            advice = "To fit a config, call its own config.fit()."
        elif isinstance(getattr(model, "model", None), LatentModel):
            advice = "Give its `model`."
        raise InputError(f"{caller} takes a model first and then a table, but was given a {kind} first. {advice}")
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"The table must be a data frame, not a {type(table).__name__}. Use spatiotorch.read_table.")


class _WithGradientOf(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, value: Tensor, surrogate: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor]:
        if torch.is_grad_enabled():
            raise NotImplementedError("Laplace has first derivatives only. Take differences of its gradient.")
        return None, gradient
