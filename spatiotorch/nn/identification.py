"""Whether the rows that count can tell a model's coefficients apart.

A coefficient that is fixed or has a prior needs nothing from the rows, and a row of weight zero gives nothing.
"""

import warnings

import numpy as np
import pandas as pd

from spatiotorch.errors import SpatiotorchWarning
from spatiotorch.formulas.expression import Expression
from spatiotorch.nn.model import LatentModel
from spatiotorch.nn.terms.fixed import Fixed
from spatiotorch.tables import describe_rows


def estimable_rows(model: LatentModel, table: pd.DataFrame) -> pd.DataFrame:
    """The table without any rows of weight zero at a level of a fixed factor that no other row has.

    Such a level has no coefficient, as if its rows were absent, so nothing can be predicted for them.
    """
    if model.is_set_up or model.weights is None or table.empty:
        return table
    counted = Expression(model.weights.text).learn(table)(table) != 0
    if counted.all() or not counted.any():
        return table
    lost = np.zeros(len(table), dtype=bool)
    for slot in model.slots:
        if isinstance(slot.term, Fixed):
            lost |= slot.term.formula.at_other_levels(table, counted)
    if not lost.any():
        return table
    warnings.warn(
        f"{describe_rows(table, lost)} have weight zero and a level that no other row has. That level gets no "
        "coefficient, so the fit's table and predictions leave those rows out.",
        SpatiotorchWarning,
        stacklevel=4,
    )
    return table[~lost]


def require_identified(model: LatentModel, table: pd.DataFrame, *, refit: bool = True) -> None:
    """Refuse coefficients that are free, have no prior, and are collinear in the rows of positive weight.

    Args:
        refit: also look at terms that had full rank when they were set up, if fewer rows count now.
    """
    terms = [slot.term for slot in model.slots if isinstance(slot.term, Fixed)]
    if not (refit or any(term.collinear for term in terms)):
        return
    counted = table if model.weights is None else table[model.weights(table) > 0]
    for term in terms:
        if len(counted) and (term.collinear or (refit and len(counted) != term.rows_learnt)):
            term.require_identified(counted)
