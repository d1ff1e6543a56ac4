"""Names that are safe as files on any system, and tables whose index has become columns."""

from typing import TYPE_CHECKING

from spatiotorch.disk import file_name

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["file_name", "flat"]


def flat(table: "pd.DataFrame") -> "pd.DataFrame":
    """Named levels of the index become the first columns, unless a column has that name."""
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    return (table.reset_index(named) if named else table).reset_index(drop=True)
