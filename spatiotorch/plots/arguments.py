"""Checks of what a figure is asked to show."""

from collections.abc import Sequence

import pandas as pd

from spatiotorch.errors import InputError, TooLargeError


def require_table(table: object, columns: Sequence[str], maker: str) -> None:
    if not isinstance(table, pd.DataFrame) or table.empty or any(name not in table for name in columns):
        raise InputError(f"Expected the table that spatiotorch.{maker} gives, with the columns {', '.join(columns)}.")


def require_few_panels(n: int, most: int, fix: str = "Pass some of the rows.") -> None:
    if n > most:
        raise TooLargeError(f"{n:,} panels are too many to read; the limit is {most}. {fix}")
