"""Why a model cannot be evaluated: the prior, term, column or rows that make its likelihood infinite or undefined.

The parts are looked at in the order in which they are computed, with the latent values at their prior mean.
"""

import copy
from contextlib import suppress
from itertools import compress

import pandas as pd
import torch
from torch import Tensor

from spatiotorch.errors import NumericalError
from spatiotorch.laplace.latent_layout import Layout
from spatiotorch.laplace.module import Laplace
from spatiotorch.laplace.parameter_vector import ParameterVector
from spatiotorch.laplace.rows import Rows
from spatiotorch.messages import listing
from spatiotorch.nn.counted_rows import counted_rows
from spatiotorch.nn.model import LatentModel, Slot
from spatiotorch.nn.naming import Names
from spatiotorch.nn.reporting import Report
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.nn.terms.offset import Offset
from spatiotorch.tables import describe_rows

FAR = 30.0  # a predictor this far from what its response suggests, in units of the predictor's scale, is absurd


def why_not_finite(laplace: Laplace) -> str:
    """The cause and its remedy, at the model's present values; empty if none is found."""
    model = laplace.model
    table = laplace.table[counted_rows(model, laplace.table)]
    with torch.no_grad():
        cause = _prior(model) or _precision(model) or _rows(model, table)
    return cause or _gradient(laplace)


def _prior(model: LatentModel) -> str:
    names = Names(model)
    for module, value in model.log_priors():
        if not value.isfinite():
            named = next((named for named in (*names.parameters, *names.modules) if named.item is module), None)
            name = "the model" if named is None else f"'{named.name or named.prefix.rstrip('.')}'"
            return (
                f"The prior of {name} has no density at the start{_values(model, module)}. Give a `start` that the "
                "prior allows, or a prior that allows this one."
            )
    return ""


def _precision(model: LatentModel) -> str:
    for slot in model.slots:
        if (precision := slot.term.precision) is None:
            continue
        try:
            mean = slot.term.latent_mean()
            parts = [precision.values(), precision.logdet(), *([] if mean is None else [mean])]
            if all(part.isfinite().all() for part in parts):
                continue
        except NumericalError as error:
            return f"In the term '{slot.name}': {error}"
        except torch.linalg.LinAlgError:
            pass
        return (
            f"The term '{slot.name}' has no finite, positive definite precision{_values(model, slot.term)}. Check "
            "any values that are started or fixed, and any precision of your own."
        )
    return ""


def _rows(model: LatentModel, table: pd.DataFrame) -> str:
    parts = _parts(model, table)
    for slot, part in parts:
        if (bad := ~part.isfinite()).any():
            reads = f" It reads {listing([repr(name) for name in slot.term.columns])}." * bool(slot.term.columns)
            return (
                f"The term '{slot.name}' is not finite in {describe_rows(table, bad.cpu())}"
                f"{_values(model, slot.term)}.{reads}"
            )
    data, likelihood = model.observe(table), model.likelihood
    eta = data.y.new_zeros(len(table), len(likelihood.predictors))
    for slot, part in parts:
        eta[:, slot.predictor] += part
    slope, _ = likelihood.derivatives(data.y, eta.squeeze(1), **data.extras)
    bad = ~(likelihood.kernel(data.y, eta.squeeze(1), **data.extras) + slope.reshape(eta.shape).sum(1)).isfinite()
    # A copy, because `start` suggests values to the family's parameters.
    rough = copy.deepcopy(likelihood).start(data.y, **data.extras).reshape(eta.shape)
    reach = FAR * likelihood.predictor_scale(data.y, **data.extras)
    far = (eta - rough).abs() > reach
    if parts and far.any() and (far[bad].any() or not bad.any()):
        predictor = int(far.sum(0).argmax())
        own = [(slot, part) for slot, part in parts if slot.predictor == predictor]
        if own:
            return _extreme_term(own, table, (eta - rough)[:, predictor], reach)
    if not bad.any():
        try:
            bad = ~likelihood.normaliser(data.y, **data.extras).isfinite()
        except NumericalError as error:
            return f"The {type(likelihood).__name__} family fails{_values(model, likelihood)}. {error}"
    if bad.any():
        shown = listing([f"{value:.6g}" for value in data.y[bad].unique().tolist()])
        return (
            f"The {type(likelihood).__name__} family has no finite density or derivative for "
            f"{describe_rows(table, bad.cpu())}, where '{model.response.text}' is {shown}{_values(model, likelihood)}. "
            "Check that the family allows such values, and any of its parameters that are started or fixed."
        )
    return ""


def _parts(model: LatentModel, table: pd.DataFrame) -> list[tuple[Slot, Tensor]]:
    """What each term adds to its predictor."""
    layout, parts = Layout(model), []
    if (origin := layout.mean()) is None:
        origin = layout.summaries.new_zeros(layout.full_size)
    for slot in model.slots:
        rows = Rows(layout, table, terms=[slot.name])
        parts.append((slot, rows.predictors(rows.inputs(origin)).reshape(rows.n, -1)[:, slot.predictor]))
    return parts


def _extreme_term(parts: list[tuple[Slot, Tensor]], table: pd.DataFrame, gap: Tensor, reach: float) -> str:
    """The coefficients start from what an offset leaves, so they are extreme whenever it is, and it comes first."""
    row = int(gap.abs().argmax())
    for slot, part in parts:
        if isinstance(slot.term, Offset) and part.abs().max() > reach:
            text, extreme = slot.term.expression.text, part.abs() > reach
            remedy = "Check those cells."
            if part.min() >= 0 and "log" not in text:
                remedy = f"An offset is on the scale of the link: if it is an effort, write log({text})."
            return (
                f"The offset '{text}' reaches {float(part[part.abs().argmax()]):.6g}, and is beyond ±{reach:.3g} in "
                f"{describe_rows(table, extreme.cpu())}. {remedy}"
            )
    slot, part = max(parts, key=lambda pair: float(pair[1][row].abs()))
    rows, cause = describe_rows(table, (gap.abs() > reach).cpu()), ""
    if isinstance(term := slot.term, Fixed):
        values, coefficients = term.formula(table)[row], term.coefficients.value.cpu().numpy()
        entry = int(abs(values * coefficients).argmax())
        cause = (
            f" Its column '{term.formula.names[entry]}' is {values[entry]:.6g} there, with a coefficient of "
            f"{coefficients[entry]:.6g}."
        )
    elif term.columns:
        cause = f" It reads {listing([repr(name) for name in term.columns])}."
    return (
        f"The predictor is far from the response in {rows}: the term '{slot.name}' adds as much as "
        f"{float(part[row]):.6g}.{cause} Check the units, and any value that is started or fixed."
    )


def _gradient(laplace: Laplace) -> str:
    vector = ParameterVector(laplace.model)
    with suppress(NumericalError, torch.linalg.LinAlgError), torch.enable_grad():
        bad = ~vector.gradient(laplace()).isfinite()
        if names := list(compress(vector.names, bad.tolist())):
            return f"The derivative in {listing(names)} is not finite. Start it at another value."
    return ""


def _values(model: LatentModel, module: torch.nn.Module) -> str:
    """As in ", with range = 3 and spatial.sd = 1"."""
    report, own = Report(model), {id(tensor) for tensor in module.parameters()}
    shown = [
        f"{entry.name} = {value:.6g}"
        for entry, value in zip(report.entries({}), report.values({}).tolist(), strict=True)
        if entry.source is not None and id(entry.source[0]) in own
    ]
    return f", with {listing(shown)}" if shown else ""
