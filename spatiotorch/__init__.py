"""Spatio-temporal latent Gaussian models for ecology, as PyTorch modules.

Names are imported on first use, so that the command line starts without loading torch.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "ConvergenceWarning": "errors",
    "Fit": "results.fit",
    "InformationNewton": "training.optim.information_newton",
    "InputError": "errors",
    "Laplace": "laplace.module",
    "LightningLaplace": "training.lightning_module",
    "Mesh": "domains.mesh",
    "NumericalError": "errors",
    "SpatiotorchWarning": "errors",
    "abundance_index": "analysis.index",
    "centre_of_gravity": "analysis.distribution_metrics",
    "compare": "analysis.comparison",
    "covariate_effects": "analysis.effects",
    "cross_validate": "analysis.cross_validation",
    "effective_area": "analysis.distribution_metrics",
    "fit": "training.fitting",
    "leave_one_out": "analysis.leave_one_out",
    "load": "runs.loading",
    "range_edges": "analysis.distribution_metrics",
    "residuals": "analysis.residuals",
    "simulate_responses": "simulate.responses",
    "simulate_survey": "simulate.survey",
    "time_varying_coefficients": "analysis.time_varying",
    "read_config": "config.config",
    "read_table": "tables",
    "run_many": "parallel",
}

_NAMESPACES = ["nn", "plots", "local_trends", "graphical", "community", "joint_gp", "density_dependence"]

__all__ = [*_HOMES, *_NAMESPACES]


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return importlib.import_module(f"spatiotorch.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'spatiotorch' has no attribute '{name}'")
    return getattr(importlib.import_module(f"spatiotorch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
