"""`spatiotorch check-device`: a small simulated model of each type, fitted on the CPU and on a device."""

import platform
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from spatiotorch import __version__, community, distribution, graphical, joint_gp
from spatiotorch.errors import SpatiotorchError, SpatiotorchWarning
from spatiotorch.models.community.simulate import simulate_community
from spatiotorch.results.fit import Fit
from spatiotorch.simulate.survey import simulate_survey
from spatiotorch.training.fitting import resolve_device

# The largest differences that count as agreement: in nll, in standard errors, and of a standard error itself.
TOLERANCES = {"nll": 1e-3, "estimates": 0.02, "errors": 0.01, "predictions": 0.02}

Fitter = Callable[..., Fit]


def versions(name: str) -> str:
    device = resolve_device(name)
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    return (
        f"spatiotorch {__version__}, Python {platform.python_version()}, torch {torch.__version__}, "
        f"CUDA {torch.version.cuda or 'none'}, {platform.platform()}\n"
        f"{device} ({hardware}) against {torch.get_num_threads()} threads of the CPU. `speed` is the CPU's time over "
        "the device's; the other numbers are the largest differences, of estimates and predictions in standard errors."
    )


def checked(name: str, scale: int) -> pd.DataFrame:
    device, rows = resolve_device(name), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpatiotorchWarning)
        # The start of CUDA and of its libraries is no part of any time.
        _distribution(1)(device=device, max_steps=1, standard_errors=False, progress=False)
        for size in dict.fromkeys((1, scale)):
            for kind, make in CASES.items():
                rows.append({"type": kind} | _compared(make(size), device))
    return pd.DataFrame(rows)


def _compared(fit: Fitter, device: torch.device) -> dict[str, Any]:
    expected = fit(device="cpu", progress=False)
    row: dict[str, Any] = {"rows": len(expected.table), "cpu_seconds": expected.record.seconds["fit"]}
    try:
        found = fit(device=device, progress=False)
        predicted = found.predict(se=True)
    except (SpatiotorchError, RuntimeError) as error:
        return row | {"agrees": False, "error": str(error)}
    ours, theirs, right = found.parameters, expected.parameters, expected.predict(se=True)
    errors = np.concatenate([ours["se"] / theirs["se"], predicted["se"] / right["se"]])[
        np.concatenate([theirs["se"], right["se"]]) > 0
    ]
    differences = {
        "nll": abs(found.nll - expected.nll),
        "estimates": _in_errors(ours, theirs),
        "errors": np.abs(errors - 1).max(),
        "predictions": _in_errors(predicted, right),
    }
    agrees = all(differences[key] <= most for key, most in TOLERANCES.items()) and found.converged == expected.converged
    return row | {"speed": row["cpu_seconds"] / found.record.seconds["fit"]} | differences | {"agrees": agrees}


def _in_errors(found: pd.DataFrame, expected: pd.DataFrame) -> float:
    """NaN if a value is missing where the CPU has a standard error."""
    gaps = (found["estimate"] - expected["estimate"]) / expected["se"]
    return float(np.abs(gaps[expected["se"] > 0].to_numpy()).max())


def _distribution(size: int) -> Fitter:
    hauls = simulate_survey(years=3 * size, hauls_a_year=150, cell_km=10.0).hauls
    keys: dict[str, Any] = {"coordinates": ["x_km", "y_km"], "mesh": {"cutoff": 20 / size**0.5}, "time": "year"}
    formula = "catch_kg ~ 0 + C(year) + log(depth_m)"
    return partial(distribution.fit, hauls, formula=formula, family="tweedie", spatiotemporal="iid", **keys)


def _community(size: int) -> Fitter:
    counts = simulate_community([[-0.4, 0.0], [0.0, -0.6]], sites=12, years=12 * size, productivity_sd=0.3).counts
    keys: dict[str, Any] = {"response": "count", "species": "species", "time": "year", "mesh": {"knots": 12}}
    return partial(community.fit, counts, family="poisson", interactions="diagonal", **keys)


def _graphical(size: int) -> Fitter:
    rng, states = np.random.default_rng(0), np.zeros((20 * size, 8))
    for year in range(1, len(states)):
        states[year] = 0.6 * states[year - 1] + rng.normal(0, 0.5, 8)
    years, ages = np.indices(states.shape).reshape(2, -1)
    table = pd.DataFrame({"year": years, "age": ages, "count": rng.poisson(np.exp(2 + states.ravel()))})
    keys: dict[str, Any] = {"axes": {"year": "ordered", "age": "ordered"}, "paths": {"rho": {"year": "lag"}}}
    return partial(graphical.fit, table, response="count", family="poisson", **keys)


def _joint_gp(size: int) -> Fitter:
    rng = np.random.default_rng(0)
    depth = rng.uniform(-2, 2, 60 * size)
    curves = {"cod": np.sin(2 * depth), "hake": np.sin(2 * depth + 1)}
    table = pd.DataFrame({"depth": depth} | {name: rng.poisson(np.exp(1 + curve)) for name, curve in curves.items()})
    keys: dict[str, Any] = {"terms": {"depth": {"inputs": ["depth"], "correlated": True}}, "starts": 1}
    return partial(joint_gp.fit, table, responses=list(curves), family="poisson", **keys)


CASES = {"distribution": _distribution, "community": _community, "graphical": _graphical, "joint_gp": _joint_gp}
