"""Names that are safe as files on any system, and tables whose index has become columns."""

import re
from collections.abc import Collection
from itertools import count
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def file_name(text: str, taken: Collection[str], pattern: str = "{}") -> str:
    """`pattern` filled with a name made from a user's text, and unlike all those taken even if case is ignored."""
    stem = re.sub(r"[^\w.-]+", "_", text)[:60].strip("._-") or "unnamed"
    if re.fullmatch(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", stem, re.IGNORECASE):
        stem = f"_{stem}"
    names = (pattern.format(stem if n == 1 else f"{stem}_{n}") for n in count(1))
    used = {name.casefold() for name in taken}
    return next(name for name in names if name.casefold() not in used)


def flat(table: "pd.DataFrame") -> "pd.DataFrame":
    """Named levels of the index become the first columns, unless a column has that name."""
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    return (table.reset_index(named) if named else table).reset_index(drop=True)
