"""Writing a table as CSV that is safe to open in a spreadsheet."""

import csv
import io
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatiotorch.disk import write_whole
from spatiotorch.tables.columns import PLAIN_NUMBER
from spatiotorch.tables.read.parse_cells import FORMULA_START

_FORMULA = re.compile(rf"\s*{FORMULA_START}")


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return repr(float(value))
    text = str(value)
    return f"'{text.lstrip(' ')}" if _FORMULA.match(text) and not PLAIN_NUMBER.fullmatch(text) else text


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the columns, without the index. `path` ends up with the whole table or as it was before.

    Numbers keep every digit and missing cells are empty. Text that a spreadsheet would run as a formula gets an
    apostrophe in front, which `read_table` takes off again.
    """
    columns = [
        ["" if absent else _cell(value) for value, absent in zip(cells.tolist(), cells.isna().tolist(), strict=True)]
        for _, cells in table.items()
    ]
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_cell, table.columns))
    writer.writerows(zip(*columns, strict=True))
    text = buffer.getvalue()
    # Excel needs the byte-order mark to show accents, but some other readers take it for part of the first name.
    data = text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace")
    write_whole(Path(path), data)
