"""A model's settings as a flat table of plain values, by which loggers tell fits apart."""

import numbers
from collections.abc import Mapping
from typing import Any

import pandas as pd

from spatiotorch.messages import listing, shorten
from spatiotorch.nn.display import call_text
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.naming import Names
from spatiotorch.nn.parameter import Parameter
from spatiotorch.nn.terms.dynamics import Dynamics
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.tables import Levels

Setting = bool | int | float | str
LONGEST = 200


def model_hparams(model: LatentModel, table: pd.DataFrame, own: Mapping[str, Any] | None = None) -> dict[str, Setting]:
    """`own` are the caller's settings, which overrule the model's."""
    formulas = dict.fromkeys(slot.term.formula.text for slot in model.slots if isinstance(slot.term, Fixed))
    settings: dict[str, Any] = {
        "response": model.response.text,
        "family": call_text(model.likelihood).removesuffix("()"),
        "formula": "; ".join(formulas),
        "reml": model.reml,
        "rows": len(table),
        "weights": None if model.weights is None else model.weights.text,
        "species": None if model.species is None else listing(Levels(table, model.species).labels),
    }
    for slot in model.slots:
        if isinstance(slot.term, Dynamics) and slot.term.form != "diagonal":
            settings["rank"] = slot.term.interactions.rank
        if not isinstance(slot.term, Fixed):
            settings[f"term/{slot.name}"] = call_text(slot.term)
    ours = [(named.name, named.item) for named in Names(model).parameters if isinstance(named.item, Parameter)]
    settings["with_priors"] = ", ".join(name for name, item in ours if item.priors)
    settings["with_fixed_values"] = ", ".join(name for name, item in ours if item.reported and not item.free.all())
    settings |= own or {}
    plain = {str(name): _plain(value) for name, value in settings.items() if value is not None}
    return {name: value for name, value in plain.items() if value != ""}


def _plain(value: Any) -> Setting:
    if pd.api.types.is_bool(value):
        return bool(value)
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return shorten(" ".join(str(value).split()), LONGEST)
