"""Choosing among the starts of a term whose likelihood has several optima. All the work counts towards the fit's."""

import copy
import math
from typing import Any

import torch

from spatiotorch.errors import NumericalError
from spatiotorch.laplace.module import Laplace
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.nn.likelihoods.exact import Exact
from spatiotorch.nn.model import Slot
from spatiotorch.nn.paths.field import PathField
from spatiotorch.nn.terms.multistart import MultiStartTerm, WorkingResponse
from spatiotorch.training.optim.information_newton import InformationNewton

SETTLING_STEPS = 3  # enough for the likelihood's parameters and the other terms to weigh the rows about rightly
TRIAL_STEPS = 25
NEAR = 0.05  # a Newton decrement at which optima can be compared


def choose_starts(laplace: Laplace) -> None:
    """Leave the model at the best start that its terms can find."""
    for slot in laplace.model.slots:
        term = slot.term
        if isinstance(term, PathField):
            _choose_signs(laplace, term)
        if not isinstance(term, MultiStartTerm) or term.has_searched or isinstance(laplace.model.likelihood, Exact):
            continue
        term.has_searched.fill_(True)
        vector = ParameterVector(laplace.model)
        if not vector.entries_of(term):
            continue
        _descend(laplace, SETTLING_STEPS if len(vector.entries_of(term)) < len(vector) else 0, math.inf)
        settled = _snapshot(laplace)
        starts = term.starts(term.design(laplace.table), _working(laplace, slot, vector))
        best, lowest = settled, math.inf
        for start in starts:
            _restore(laplace, settled)
            term.load_state_dict(start)
            try:
                value = _descend(laplace, TRIAL_STEPS if len(starts) > 1 else 0, lowest)
            except NumericalError:
                continue
            if value < lowest:
                best, lowest = _snapshot(laplace), value
        _restore(laplace, best)


def _choose_signs(laplace: Laplace, term: PathField) -> None:
    """Go to an optimum and to its mirror image in each set of doubtful signs, and keep the better."""
    for entries in term.doubtful_signs(laplace.table):
        assert term.precision.path is not None
        value = _descend(laplace, TRIAL_STEPS, math.inf)
        first = _snapshot(laplace)
        with torch.no_grad():
            for entry in entries:
                term.precision.path.raw[entry].neg_()
        try:
            mirrored = _descend(laplace, TRIAL_STEPS, value)
        except NumericalError:
            mirrored = math.inf
        if mirrored > value - NEAR:
            _restore(laplace, first)


def _snapshot(laplace: Laplace) -> tuple[dict[str, Any], Any]:
    return copy.deepcopy(laplace.model.state_dict()), laplace.engine.state


def _restore(laplace: Laplace, snapshot: tuple[dict[str, Any], Any]) -> None:
    values, laplace.engine.state = snapshot
    laplace.model.load_state_dict(values)


def _descend(laplace: Laplace, steps: int, to_beat: float) -> float:
    """Take up to so many steps, while they may lead below `to_beat`, and give the objective."""
    optimizer = InformationNewton(laplace, standard_errors=False)
    if steps == 0:
        return optimizer.objective.evaluate(optimizer.objective.vector.get().numpy(), None, 1e-3).value
    optimizer.step()
    for step in range(steps):
        hopeless = step > 1 and optimizer.at.value - 2 * optimizer.decrement - 1 > to_beat
        if optimizer.finished or optimizer.decrement < NEAR or hopeless:
            break
        optimizer.step()
    return optimizer.at.value


@torch.no_grad()
def _working(laplace: Laplace, slot: Slot, vector: ParameterVector) -> WorkingResponse:
    model, table = laplace.model, laplace.table
    posterior = laplace.engine.posterior(vector, torch.zeros(len(vector), 0, dtype=torch.float64))
    predictors, observed = posterior.predictors(table, uncertainty="none")[0], model.observe(table)
    rows, k = predictors.shape
    gradient, curvature = model.likelihood.derivatives(observed.y, predictors.squeeze(1), **observed.extras)
    weights = 1.0 if observed.weights is None else observed.weights
    gradient = weights * gradient.reshape(rows, k)[:, slot.predictor]
    curvature = weights * curvature.reshape(rows, k, k)[:, slot.predictor, slot.predictor]
    value = slot.term.design(table).matrix @ posterior.latent[slot.name].cpu().numpy()
    return WorkingResponse(value, gradient.detach().cpu().numpy(), curvature.detach().cpu().numpy())
