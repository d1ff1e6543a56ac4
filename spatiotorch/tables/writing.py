"""Writing a table as CSV that is safe to open in a spreadsheet."""

import csv
import io
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from spatiotorch.disk import write_whole
from spatiotorch.tables.columns import PLAIN_NUMBER
from spatiotorch.tables.read.parse_cells import FORMULA_START

_FORMULA = re.compile(rf"\s*{FORMULA_START}")


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return repr(float(value))
    text = str(value)
    return f"'{text.lstrip(' ')}" if _FORMULA.match(text) and not PLAIN_NUMBER.fullmatch(text) else text


def _cells(column: pd.Series) -> list[str]:
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu"):
        pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
        return ["" if absent else _cell(value) for value, absent in pairs]
    return _numbers(column.to_numpy())


def _numbers(values: np.ndarray) -> list[str]:
    """As `repr` writes them. Arrow has the same digits, several times sooner, but its own way with some numbers."""
    if values.dtype.kind != "f":
        return list(map(str, values.tolist()))
    values = values.astype(np.float64)
    texts = pa.array(values).cast(pa.string()).to_numpy(zero_copy_only=False)
    is_plain = (np.abs(values) >= 1e-4) & (np.abs(values) < 1e9) & (values != np.trunc(values))
    texts[~is_plain] = np.array(list(map(repr, values[~is_plain].tolist())), dtype=object)
    texts[np.isnan(values)] = ""
    return list(texts)


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the columns, without the index. `path` ends up with the whole table or as it was before.

    Numbers keep every digit and missing cells are empty. Text that a spreadsheet would run as a formula gets an
    apostrophe in front, which `read_table` takes off again.
    """
    columns = [_cells(cells) for _, cells in table.items()]
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_cell, table.columns))
    writer.writerows(zip(*columns, strict=True))
    text = buffer.getvalue()
    # Excel needs the byte-order mark to show accents, but some other readers take it for part of the first name.
    data = text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace")
    write_whole(Path(path), data)
