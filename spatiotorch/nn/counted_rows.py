"""The rows that count. A row of weight zero is predicted like any other, and is otherwise as if absent."""

import numpy as np
import pandas as pd

from spatiotorch.formulas.expression import Expression
from spatiotorch.nn.model import LatentModel


def counted_rows(model: LatentModel, table: pd.DataFrame) -> np.ndarray:
    """True for each row whose weight is not zero. The model need not be set up."""
    if model.weights is None or table.empty:
        return np.ones(len(table), dtype=bool)
    weights = model.weights if model.is_set_up else Expression(model.weights.text).learn(table)
    return np.asarray(weights(table) != 0)
