"""Tables as text, for the terminal and the report."""

from typing import Any

import numpy as np
import pandas as pd

# Labels keep all their digits, and likelihoods the decimals in which models differ.
_FORMATS: dict[object, str] = dict.fromkeys(["time", "quantile", "fold"], ".10g")
_FORMATS |= dict.fromkeys(["nll", "aic", "conditional_aic"], ".2f")


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Each cell as a reader wants it: about four digits, whole years, and nothing where a value is missing."""
    columns = [
        ["" if absent else _cell(value, name) for value, absent in zip(cells.tolist(), cells.isna(), strict=True)]
        for name, cells in table.items()
    ]
    return pd.DataFrame(list(zip(*columns, strict=True)), columns=[str(name) for name in table.columns], dtype=object)


def _cell(value: Any, column: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if column in _FORMATS:
        return format(value, _FORMATS[column])
    if 1000 <= abs(value) < 1e12:
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.1f}".removesuffix(".0")
    return f"{value:.4g}"
