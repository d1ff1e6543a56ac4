"""Spatio-temporal latent Gaussian models for ecology, as PyTorch modules.

Names are imported on first use, so that the command line starts without loading torch.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "ConvergenceWarning": "errors",
    "Fit": "training.result",
    "InformationNewton": "training.optimizer",
    "InputError": "errors",
    "Laplace": "laplace.module",
    "LightningLaplace": "training.lightning_module",
    "Mesh": "domains.mesh",
    "NumericalError": "errors",
    "SpatiotorchWarning": "errors",
    "abundance_index": "analysis.index",
    "fit": "training.fitting",
    "read_config": "io.config",
    "read_table": "tables",
    "run_many": "parallel",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'spatiotorch' has no attribute '{name}'")
    return getattr(importlib.import_module(f"spatiotorch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
