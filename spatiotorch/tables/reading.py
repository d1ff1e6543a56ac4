"""Reading a table from a file or a data frame."""

from pathlib import Path
from typing import Any

import pandas as pd

from spatiotorch.tables.columns import LINE_INDEX


def read_table(source: Any, **options: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source.copy()
    table = pd.read_csv(source)
    table.index = pd.RangeIndex(2, len(table) + 2, name=LINE_INDEX)
    table.attrs["source"] = Path(source).name
    return table
