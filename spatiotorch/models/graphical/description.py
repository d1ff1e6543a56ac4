"""A fitted path model as tables: its arrows, its imputed values, and how resemblance fades along a tree."""

import math
from typing import cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from spatiotorch.analysis.arguments import require_fit
from spatiotorch.analysis.terms import density_columns
from spatiotorch.analysis.zero_terms import INTERVAL, emptied
from spatiotorch.errors import InputError
from spatiotorch.flags import require_flags
from spatiotorch.models.graphical.system import Source, System
from spatiotorch.nn.interactions.operators import AtEachPlace, Inflow, OneSpecies
from spatiotorch.nn.paths.axes import Nodes
from spatiotorch.nn.paths.movement import Movement
from spatiotorch.nn.paths.operators import Arrow, Elementary, Lag
from spatiotorch.nn.precisions.evolution import Evolution
from spatiotorch.nn.precisions.variables import Variables
from spatiotorch.results.fit import Fit
from spatiotorch.results.intervals import normal_quantile
from spatiotorch.tables import Levels, has_column
from spatiotorch.training.checks.all_zero_groups import factor_columns


def path_table(source: Source, *, term: str | None = None, level: float = 0.95) -> pd.DataFrame:
    """One row for each arrow: its `name`, `source`, `target`, `heads`, and what it passes `through`, such as a lag.

    The `estimate` of a one-headed arrow is its coefficient, and that of a two-headed arrow the correlation. It is
    empty, and a column `note` says why, if the variation that would show it is estimated as zero. A matrix among
    variables that a module gives has a row for each entry that is not zero. For a community those are of I + B.
    """
    system = System(source, term)
    precision, variables = system.precision, system.variables
    itself = "value" if system.fit is None else system.fit.model.response.text
    itself = itself if variables is None else variables.levels.labels[0] if variables.size == 1 else "each variable"
    rows, parts, unknown = [], [], []
    for position, summand in enumerate(precision.paths.summands()):
        factors = dict(summand.factors)
        name = " × ".join(coefficient.name for coefficient in summand.coefficients)
        ends, among = [(itself, itself, 0)], None
        if variables is not None and isinstance(own := factors.get(variables.name), Arrow | OneSpecies):
            one = variables.levels.labels[own.position] if isinstance(own, OneSpecies) else ""
            ends = [(own.source, own.target, 0) if isinstance(own, Arrow) else (one, one, 0)]
            del factors[variables.name]
        elif variables is not None and own is not None and (values := own._values()) is not None:
            among, labels = factors.pop(variables.name), variables.levels.labels
            targets, sources = among._entries(variables).coords
            ends = [(labels[sources[at]], labels[targets[at]], at) for at, value in enumerate(values.tolist()) if value]
        movements = [operator for operator in factors.values() if isinstance(operator, Movement)]
        # Such an operator has no single strength.
        is_learnt = any(op._values() is not None for op in factors.values() if op not in movements)
        name = name or ("diffusion_rate" if movements else "estimated" if is_learnt or among is not None else "fixed")
        through = ", ".join(filter(None, map(_described, factors.values())))
        rows += [(name, start, end, 1, through) for start, end, _ in ends]
        unknown += [is_learnt and not summand.coefficients] * len(ends)
        parts.append((position, among, [at for _, _, at in ends], movements))
    links = [link for link in variables.links if link.first != link.second] if isinstance(variables, Variables) else []
    rows += [(link.name, link.first, link.second, 2, "") for link in links]

    def strengths() -> Tensor:
        whole = precision.strengths()
        each = [whole[:0]]
        for position, among, entries, movements in parts:
            value = math.prod((movement.diffusion_rate.value for movement in movements), start=whole[position, None])
            each.append(value if among is None else value * cast(Tensor, among._values())[entries])
        return torch.cat([*each, variables.derived()["correlation"].value] if links and variables else each)

    table = pd.DataFrame(rows, columns=["name", "source", "target", "heads", "through"])
    reasons = [system.zero.reason(start, end) if heads == 2 else "" for _, start, end, heads, _ in rows]
    table = table.join(system.estimate(strengths, level))
    why = "the operator's entries are estimated: see the table of parameters"
    table = emptied(table, np.where([*unknown, *[False] * len(links)], why, ""), ["estimate", *INTERVAL])
    unsaid = table["estimate"].notna().to_numpy()
    return emptied(table, np.where(unsaid, reasons, ""), ["estimate", *INTERVAL])


def impute(fit: Fit, *, term: str | None = None, se: bool = True, level: float = 0.95) -> pd.DataFrame:
    """`fit.predict`, without offsets, at every combination of the axes' values: unsampled years and ancestors too.

    `observed` marks those that the table has. A variable that was never observed has no mean; see `fit.latent`.
    The estimate is missing where a fixed effect has no coefficient, such as `C(age)` at an age that was never sampled.
    """
    require_flags(se=se)
    require_fit(fit)
    precision, model = System(fit, term).precision, fit.model
    cells = precision.entries()
    cells["observed"] = np.isin(np.arange(len(cells)), precision.project(fit.table).indices)
    for axis in precision.axes.values():
        if isinstance(axis, Nodes):
            cells = _with_every_tip(cells, axis)
    if model.species in cells:
        cells = cells[cells.groupby(model.species)["observed"].transform("any")].reset_index(drop=True)
    if needed := covariates_beyond(fit, cells):
        raise InputError(
            f"The model needs '{needed[0]}', which is not an axis and so is not known everywhere. "
            "Give fit.predict a table of the rows that you want."
        )
    known = np.ones(len(cells), dtype=bool)
    for name in factor_columns(model):
        known &= Levels(fit.table, name).codes(cells, unknown="allow") >= 0
    return cells.join(fit.predict(cells[known], se=se, offset=False, level=level))


def _with_every_tip(cells: pd.DataFrame, axis: Nodes) -> pd.DataFrame:
    """Tips that branches of length zero join are one node, which has the name of only one of them."""
    tree, copies = axis.tree, []
    for tip, node in zip(tree.tips, tree.find(tree.tips), strict=True):
        if tree.labels[node] != tip:
            copies.append(cells[cells[axis.name] == tree.labels[node]].assign(**{axis.name: tip}))
    return pd.concat([cells, *copies]).sort_index(kind="stable").reset_index(drop=True)


def covariates_beyond(fit: Fit, cells: pd.DataFrame) -> list[str]:
    """The columns that a prediction needs and `cells` lacks."""
    return [name for name in density_columns(fit.model) if not has_column(cells, name)]


def correlation_decay(fit: Fit, *, term: str | None = None, level: float = 0.95) -> pd.DataFrame:
    """exp(-θ time): the correlation of each trait's own variation across a `time` of evolution.

    Between two living species that time is twice the age of their last common ancestor.
    """
    require_fit(fit)
    system = System(fit, term)
    if (evolution := fading_evolution(system)) is None or (theta := evolution.theta) is None:
        raise InputError("This fit has no tree with an Ornstein-Uhlenbeck process, whose correlation would fade.")
    rates = system.estimate(lambda: theta.value.reshape(-1).log(), level)
    rates["variable"] = ["all"] if theta.labels is None else theta.labels[0]
    table = rates.merge(pd.DataFrame({"time": np.linspace(0, evolution.nodes.tree.height, 101)}), how="cross")
    decay = table["time"] * np.exp(table["estimate"])
    result = table[["variable", "time"]].assign(estimate=np.exp(-decay))
    factor = np.exp(normal_quantile(level) * table["se"])
    se = result["estimate"] * decay * table["se"]
    result = result.assign(se=se, lower=np.exp(-decay * factor), upper=np.exp(-decay / factor))
    return emptied(result, [system.zero.reason(name) for name in result["variable"]], ["estimate", *INTERVAL])


def fading_evolution(system: System) -> Evolution | None:
    """The first tree with an Ornstein-Uhlenbeck process."""
    return next((m for m in system.precision.modules() if isinstance(m, Evolution) and m.theta is not None), None)


def _described(operator: Elementary) -> str:
    if isinstance(operator, Lag):
        return f"{operator.axis} - {operator.steps}"
    if isinstance(operator, Arrow):
        return f"{operator.axis} {operator.source} to {operator.target}"
    if isinstance(operator, Inflow | AtEachPlace):
        lag = [f"{operator.axis} - 1"] * (isinstance(operator, Inflow) and operator.origin == "previous")
        return ", ".join(lag + ([] if operator.modifier is None else [f"times {operator.modifier.name}"]))
    return type(operator).__name__.lower()
