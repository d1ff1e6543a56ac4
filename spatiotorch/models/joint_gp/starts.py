"""Where a joint Gaussian-process model starts, since its posterior often has several modes.

The modes differ mostly in their length-scales: a wiggle is either signal or observation error. So the search climbs,
roughly and without standard errors, from length-scales that are all medium, all short and all long. Each further climb
starts from the best mode so far with about half of the length-scales drawn anew. The fit then starts from the best.
"""

import copy
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

from spatiotorch.config.recipe import Context
from spatiotorch.errors import NumericalError
from spatiotorch.laplace.module import Laplace
from spatiotorch.nn.kernels.inputs import FIRST_START, STATIONARY, between
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.naming import set_parameters
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.terms.coregionalised import BasisProcess
from spatiotorch.nn.terms.gaussian_process import GaussianProcess
from spatiotorch.training.fitting import resolve_device
from spatiotorch.training.optim.information_newton import InformationNewton

# Positions along each input's span of length-scales, from its spacing (0) to twice its standard deviation (1).
SHORT, LONG = -0.2, 0.8
# A climb ends within about half this of its mode's objective.
ROUGH = 2e-3
MAX_STEPS = 60


def default_starts(rows: int, parameters: int) -> int:
    """As many as take seconds."""
    if rows > 1000 or parameters > 60:
        return 1
    return 10 if rows <= 300 else 6


def choose_start(model: LatentModel, table: pd.DataFrame, starts: int | None, context: Context) -> None:
    """Start the parameters of a model that is not yet set up at the best mode that the search finds."""
    if starts == 1:
        return
    found = context.files.remember("joint_gp_start", lambda: _search(model, table, starts, context))
    for slot in model.slots:
        if isinstance(slot.term, GaussianProcess):
            slot.term.setup(table)
        elif slot.term.precision is not None:
            slot.term.precision.setup(table)
    for path, parameter in _parameters(model):
        if path in found and found[path].size == parameter.raw.numel():
            parameter.start(torch.tensor(found[path]).reshape(parameter.raw.shape))


def _search(model: LatentModel, table: pd.DataFrame, starts: int | None, context: Context) -> dict[str, np.ndarray]:
    options = context.fit_options
    model = copy.deepcopy(model).setup(table)
    set_parameters(model, None, options.get("fixed"), options.get("priors"))
    scales = [(parameter, span) for parameter, span in _length_scales(model) if parameter.free.any()]
    count = starts or default_starts(len(table), sum(int(p.free.sum()) for _, p in _parameters(model)))
    if count == 1 or not scales:
        return {}
    laplace = Laplace(model.to(resolve_device(options.get("device", "auto"))), table)
    rng, first = np.random.default_rng(0), copy.deepcopy(model.state_dict())
    lowest, best = np.inf, first
    for shares in [FIRST_START, SHORT, LONG, *[None] * count][:count]:
        model.load_state_dict(best if shares is None else first)
        always = rng.integers(len(scales))
        for position, (parameter, span) in enumerate(scales):
            shape = tuple(parameter.raw.shape)
            drawn = between(*span, rng.uniform(SHORT, LONG, shape) if shares is None else np.full(shape, shares))
            anew = (rng.random(shape) < 0.5) | (shares is not None)
            anew.flat[rng.integers(anew.size)] |= position == always
            parameter.suggest(torch.where(torch.as_tensor(anew), drawn, parameter.value.detach().cpu()))
        if (value := _climb(laplace)) < lowest - ROUGH:
            lowest, best = value, copy.deepcopy(model.state_dict())
    context.factorizations += laplace.engine.factorizations
    model.load_state_dict(best)
    return {path: p.value.detach().cpu().numpy().reshape(-1) for path, p in _parameters(model) if p.free.any()}


def _climb(laplace: Laplace) -> float:
    """The objective near the mode that the present values lead to; infinite if they cannot be evaluated."""
    laplace.engine.state = None
    optimizer = InformationNewton(laplace, standard_errors=False)
    try:
        while not optimizer.finished and optimizer.decrement > ROUGH and optimizer.steps < MAX_STEPS:
            optimizer.step()
    except NumericalError:
        return np.inf
    return optimizer.at.value


def _parameters(model: LatentModel) -> Iterator[tuple[str, Parameter]]:
    return ((path, module) for path, module in model.named_modules() if isinstance(module, Parameter))


def _length_scales(model: LatentModel) -> Iterator[tuple[Parameter, tuple[np.ndarray, np.ndarray]]]:
    for term in model.terms:
        if isinstance(term, GaussianProcess) and term.inputs.kernel in STATIONARY:
            yield term.kernel.shape["length_scale"], (term.inputs.shortest, term.inputs.longest)
        elif isinstance(term, BasisProcess) and term.inputs.kernel in STATIONARY:
            yield term.precision.length_scale, term.precision.span
