"""Writing a table as CSV that is safe to open in a spreadsheet."""

import contextlib
import csv
import io
import os
import re
import secrets
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatiotorch.errors import InputError
from spatiotorch.tables.cells import FORMULA_START

_FORMULA = re.compile(rf"\s*{FORMULA_START}")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return repr(float(value))
    text = str(value)
    return f"'{text.lstrip(' ')}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the columns, without the index. `path` ends up with the whole table or as it was before.

    Numbers keep every digit and missing cells are empty. Text that a spreadsheet would run as a formula gets an
    apostrophe in front, which `read_table` takes off again.
    """
    path = Path(path)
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
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Check that the folder exists, that the disk has room, "
            "and that no other program has the file open."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
